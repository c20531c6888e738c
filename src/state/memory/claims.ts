/**
 * Keeps operations in flight out of each other's way: a rename waits for those beneath it, and they for it.
 *
 * A claim that shares holds nothing while it waits. One that excludes shows itself while it waits, which holds new
 * sharers back, and waits only for claims that have been granted. So no two can wait for each other.
 * Names and files are compared by hash: a collision costs a needless wait and nothing else.
 */
import { Futex } from "../../../ffi/memory.ts";
import { HEADER } from "./layout.ts";
import { LINK, type Links } from "./links.ts";
import { NAME_SET_WORDS, SLOT, type Slot, slotAt } from "./slot.ts";
import type { Tables } from "./tables.ts";

/** Relies on the path of a node, or of a name in it. */
export const USES = 1;
/** Reads a directory on several branches, and must not see a name twice or miss it. */
export const LISTS = 2;
/** Takes a name away. */
export const TAKES = 4;
export const RENAMES = 8;
/** Switches the copies of the names in the slot's two sets. */
export const SWITCHES = 16;
const EXCLUDES = TAKES | SWITCHES;

const MODE = SLOT.claim;
const WAITING = SLOT.claim + 1;
/** Two pairs of a node and a name's hash. A node of 0 ends them, and a hash of 0 means the node itself. */
const TARGETS = SLOT.claim + 2;
const TARGETS_END = TARGETS + 4;
/** The key of a file that is being changed. */
const CHANGES = SLOT.claim + 6;
/** The keys of a file that must not change, and of the copy that is taking its place. */
const FREEZES = SLOT.claim + 7;
const FREEZES_COPY = SLOT.claim + 8;
const FREEZE_GRANTED = SLOT.claim + 9;

/** One worker's claims. Every method needs the lock, and those that wait let go of it meanwhile. */
export class Claims {
  readonly #words: Int32Array;
  readonly #at: number;
  readonly #changed: Futex;

  constructor(private readonly tables: Tables, private readonly links: Links, private readonly slot: Slot) {
    this.#words = tables.words;
    this.#at = slot.at;
    this.#changed = new Futex(tables.words, HEADER.claimsChanged);
  }

  /** Claims one or two places, in place of any that it had. If it returns false it has waited: look again. */
  tryPaths(mode: number, node: number, hash: number, secondNode = 0, secondHash = 0): boolean {
    const [words, at] = [this.#words, this.#at];
    // Others may be waiting for the claim that this one replaces. One that is only trying again has changed nothing.
    const triesAgain = words[at + WAITING] !== 0 && words[at + TARGETS] === node && words[at + TARGETS + 1] === hash;
    if (words[at + MODE] !== 0 && !triesAgain) this.#announce();
    words[at + TARGETS] = node;
    words[at + TARGETS + 1] = hash;
    words[at + TARGETS + 2] = secondNode;
    words[at + TARGETS + 3] = secondHash;
    words[at + MODE] = mode;
    words[at + WAITING] = 0;
    for (let index = words[HEADER.slotsUsed] - 1; index >= 0; index--) {
      const other = slotAt(index);
      if (other === at || words[other + MODE] === 0 || ((mode | words[other + MODE]) & EXCLUDES) === 0) continue;
      if (mode & EXCLUDES && words[other + WAITING]) continue;
      if (!this.#excludes(at, other) && !this.#excludes(other, at)) continue;
      if (mode & EXCLUDES) words[at + WAITING] = 1;
      else words[at + MODE] = 0;
      this.wait();
      return false;
    }
    return true;
  }

  /** Claims to change a file, unless it is frozen. If it returns false it has waited, holding nothing: look again. */
  tryChange(key: number): boolean {
    if (!this.isFrozen(key)) {
      this.#replace(CHANGES, key);
      return true;
    }
    this.release();
    this.wait();
    return false;
  }

  /** Whether another worker is moving the file, or waiting to. */
  isFrozen(key: number): boolean {
    const words = this.#words;
    for (let index = words[HEADER.slotsUsed] - 1; index >= 0; index--) {
      const other = slotAt(index);
      if (other !== this.#at && (words[other + FREEZES] === key || words[other + FREEZES_COPY] === key)) return true;
    }
    return false;
  }

  /** Gives up the other claims, and waits until nobody is changing the file. Nobody will until {@link thaw}. */
  freeze(key: number): void {
    const [words, at] = [this.#words, this.#at];
    this.release();
    words[at + FREEZES] = key;
    const isInTheWay = (other: number): boolean =>
      words[other + CHANGES] === key ||
      (words[other + FREEZE_GRANTED] !== 0 && (words[other + FREEZES] === key || words[other + FREEZES_COPY] === key));
    while (this.#anyOther(isInTheWay)) this.wait();
    words[at + FREEZE_GRANTED] = 1;
  }

  /** Extends the freeze, if there is one, to the file that is taking the frozen one's place. */
  freezeCopy(key: number): void {
    const frozen = this.#words[this.#at + FREEZES];
    if (frozen !== 0 && frozen !== key) this.#replace(FREEZES_COPY, key);
  }

  thaw(): void {
    this.#words.fill(0, this.#at + FREEZES, this.#at + FREEZE_GRANTED + 1);
    this.#announce();
  }

  /** Keeps everybody off the names in `taken`, and keeps the directories in `used` from being renamed or listed. */
  claimSwitch(taken: Iterable<number>, used: Iterable<number>): void {
    const [words, at] = [this.#words, this.#at];
    words.fill(0, at + SLOT.takenNames, at + SLOT.usedNames + NAME_SET_WORDS);
    for (const hash of taken) words[wordOf(at + SLOT.takenNames, hash)] |= 1 << hash;
    for (const hash of used) words[wordOf(at + SLOT.usedNames, hash)] |= 1 << hash;
    while (!this.tryPaths(SWITCHES, 0, 0));
  }

  /** Keeps a descriptor that another request owns from being closed. */
  borrow(fd: number): void {
    this.#replace(SLOT.borrowed, fd + 1);
  }

  giveBack(): void {
    this.#replace(SLOT.borrowed, 0);
  }

  /** Waits until a descriptor that can no longer be found in the tables may be closed. */
  awaitReturn(fd: number): void {
    const words = this.#words;
    for (let index = words[HEADER.slotsUsed] - 1; index >= 0; index--) {
      while (slotAt(index) !== this.#at && words[slotAt(index) + SLOT.borrowed] === fd + 1) this.wait();
    }
  }

  /** For a request that another worker has taken over. What it has borrowed, it may still be using. */
  releasePaths(): void {
    this.#words[this.#at + MODE] = 0;
    this.#announce();
  }

  /** Gives up all but a freeze. */
  release(): void {
    const [words, at] = [this.#words, this.#at];
    if ((words[at + MODE] | words[at + CHANGES] | words[at + SLOT.borrowed]) === 0) return;
    words[at + MODE] = words[at + CHANGES] = words[at + SLOT.borrowed] = 0;
    this.#announce();
  }

  /** For a slot whose worker died: keeps only the claims that guard a change left half done. */
  inherit(): void {
    const [words, at] = [this.#words, this.#at];
    if (words[at + WAITING] || (words[at + MODE] & EXCLUDES) === 0) words[at + MODE] = 0;
    if (words[at + SLOT.moveBranch] === 0) this.thaw();
    words[at + CHANGES] = words[at + SLOT.borrowed] = 0;
  }

  /** Sleeps until some claim has been given up. */
  wait(): void {
    const seen = this.#changed.value;
    this.#words[HEADER.claimWaiters] = 1;
    this.tables.unlock();
    this.#changed.wait(seen);
    this.slot.lock();
  }

  #replace(field: number, value: number): void {
    if (this.#words[this.#at + field] !== 0) this.#announce();
    this.#words[this.#at + field] = value;
  }

  #announce(): void {
    if (this.#words[HEADER.claimWaiters] === 0) return;
    this.#words[HEADER.claimWaiters] = 0;
    this.#changed.signal();
  }

  #anyOther(test: (other: number) => boolean): boolean {
    for (let index = this.#words[HEADER.slotsUsed] - 1; index >= 0; index--) {
      if (slotAt(index) !== this.#at && test(slotAt(index))) return true;
    }
    return false;
  }

  /** Whether the claim in the slot at `owner` rules out the one at `other`. */
  #excludes(owner: number, other: number): boolean {
    const words = this.#words;
    const [mode, otherMode] = [words[owner + MODE], words[other + MODE]];
    if ((mode & EXCLUDES) === 0) return false;
    if (otherMode & SWITCHES) return (mode & SWITCHES) !== 0;
    for (let target = other + TARGETS; target < other + TARGETS_END && words[target] !== 0; target += 2) {
      let node = words[target];
      let hash = words[target + 1];
      if (
        mode & RENAMES && otherMode & LISTS && (words[owner + TARGETS] === node || words[owner + TARGETS + 2] === node)
      ) {
        return true;
      }
      if (mode & SWITCHES && otherMode & (TAKES | LISTS)) {
        const link = this.links.firstOf(node);
        if (hash === 0 && link === 0) return true;
        if (inSet(words, owner + SLOT.usedNames, hash || words[link + LINK.nameHash])) return true;
      }
      for (;;) {
        if (hash !== 0 && this.#takes(owner, node, hash)) return true;
        const link = this.links.firstOf(node);
        if (link === 0) break;
        node = words[link + LINK.parent];
        hash = words[link + LINK.nameHash];
      }
    }
    return false;
  }

  #takes(owner: number, parent: number, hash: number): boolean {
    const words = this.#words;
    if (words[owner + MODE] & SWITCHES) return inSet(words, owner + SLOT.takenNames, hash);
    return (words[owner + TARGETS] === parent && words[owner + TARGETS + 1] === hash) ||
      (words[owner + TARGETS + 2] === parent && words[owner + TARGETS + 3] === hash);
  }
}

function wordOf(set: number, hash: number): number {
  return set + ((hash >>> 5) & (NAME_SET_WORDS - 1));
}

function inSet(words: Int32Array, set: number, hash: number): boolean {
  return (words[wordOf(set, hash)] & (1 << hash)) !== 0;
}
