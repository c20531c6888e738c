/** What all workers know of a branch's state, in words that the daemon shares among them. */

/** A branch keeps its id until unmount, even if it leaves the list: its open files still refer to it. */
export const MAX_BRANCH_IDS = 4096;

const STALLED = 0;
const SLOW = 1;
const MARKED_AT = 2;
const MARKED_FILESYSTEM = 3;
const WORDS_EACH = 4;

export const HEALTH_WORDS = MAX_BRANCH_IDS * WORDS_EACH;

/** Told of every call on a branch, so that somebody else can notice one that does not return. */
export interface CallMonitor {
  calling(branchId: number): void;
  /** What follows may rightly take long, such as a sync or a wait for another worker. */
  callingNothing(): void;
  /** What follows changes a branch, so from here on the operation cannot be started afresh by somebody else. */
  changing(): void;
}

export class Health {
  readonly #words: Int32Array;
  readonly #base: number;

  constructor(words: Int32Array, branchId: number) {
    this.#words = words;
    this.#base = branchId * WORDS_EACH;
  }

  /** A call has been out for longer than `branch-timeout`, and the branch is left out until it returns. */
  get stalled(): boolean {
    return this.#words[this.#base + STALLED] !== 0;
  }

  set stalled(value: boolean) {
    this.#words[this.#base + STALLED] = Number(value);
  }

  /** A call has been out for long enough that a question about the pool should not join it. */
  get slow(): boolean {
    return this.#words[this.#base + SLOW] !== 0;
  }

  set slow(value: boolean) {
    this.#words[this.#base + SLOW] = Number(value);
  }

  /** When the branch answered EROFS, in seconds since 1970, or 0. */
  get markedReadOnlyAt(): number {
    return this.#words[this.#base + MARKED_AT] >>> 0;
  }

  /** Tells whether the filesystem has been mounted again since the mark. */
  get markedFilesystem(): number {
    return this.#words[this.#base + MARKED_FILESYSTEM];
  }

  markReadOnly(filesystem: number): void {
    this.#words[this.#base + MARKED_FILESYSTEM] = filesystem;
    this.#words[this.#base + MARKED_AT] = Date.now() / 1000;
  }

  /** Returns whether there was a mark. */
  clearMark(): boolean {
    return Atomics.exchange(this.#words, this.#base + MARKED_AT, 0) !== 0;
  }
}
