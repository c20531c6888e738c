import type { Bytes } from "../../../ffi/bytes.ts";
import { Futex } from "../../../ffi/memory.ts";
import { HEADER, HEAP_END, UNDO, UNDO_WORDS } from "./layout.ts";

const FREE = 0;
const HELD = 1;
const CONTENDED = 2;
/** The lock is held for well under a microsecond, which is less than going to sleep costs. */
const SPINS = 200;

/**
 * One thread's view of the shared memory, with the one lock on its tables.
 *
 * Between `lock` and `unlock`, change the tables with `set` alone: it keeps the old values, so that a change which a
 * death or an exception cuts short can be taken back whole. Never call a branch with the lock held.
 */
export class Tables {
  readonly words: Int32Array;
  /** Reaches as far as the end of the heap. */
  readonly bytes: Bytes;
  readonly #futex: Futex;
  #held = false;

  constructor(readonly memory: ArrayBuffer) {
    this.words = new Int32Array(memory);
    this.bytes = new Uint8Array(memory, 0, HEAP_END * 4);
    this.#futex = new Futex(this.words, HEADER.lock);
  }

  lock(): void {
    if (Atomics.compareExchange(this.words, HEADER.lock, FREE, HELD) !== FREE) this.#contend();
    this.#held = true;
  }

  unlock(): void {
    this.words[HEADER.undoLength] = 0;
    this.#held = false;
    if (Atomics.exchange(this.words, HEADER.lock, FREE) === CONTENDED) this.#futex.wake(1);
  }

  /** For code off the request path. */
  locked<T>(body: () => T): T {
    this.lock();
    const result = body();
    this.unlock();
    return result;
  }

  set(index: number, value: number): void {
    const words = this.words;
    const length = words[HEADER.undoLength];
    if (length === UNDO_WORDS) throw new RangeError("a change to the tables is too large to undo");
    words[UNDO + length] = index;
    words[UNDO + length + 1] = words[index];
    words[HEADER.undoLength] = length + 2;
    words[index] = value;
  }

  add(index: number, amount: number): void {
    this.set(index, this.words[index] + amount);
  }

  /** Keeps what has been changed so far, at a point in a long change where the tables are sound. */
  checkpoint(): void {
    this.words[HEADER.undoLength] = 0;
  }

  /** After an exception. */
  abandonChange(): void {
    if (this.#held) this.repair();
  }

  /** Takes back the change that was under way, and frees the lock. Its holder must be dead, or be the caller. */
  repair(): void {
    const words = this.words;
    for (let at = words[HEADER.undoLength] - 2; at >= 0; at -= 2) words[words[UNDO + at]] = words[UNDO + at + 1];
    this.unlock();
  }

  #contend(): void {
    for (let spin = 0; spin < SPINS; spin++) {
      if (Atomics.load(this.words, HEADER.lock) !== FREE) continue;
      if (Atomics.compareExchange(this.words, HEADER.lock, FREE, HELD) === FREE) return;
    }
    while (Atomics.exchange(this.words, HEADER.lock, CONTENDED) !== FREE) this.#futex.wait(CONTENDED);
  }
}
