import { allocateBlock, freeBlock } from "./heap.ts";
import { HEADER } from "./layout.ts";
import { PHASE, SLOT, type Slot } from "./slot.ts";
import type { Tables } from "./tables.ts";

const FIRST = HEADER.backlog;
const LAST = HEADER.backlog + 1;
const COUNT = HEADER.backlog + 2;
/** How many, from the first, are worth another try now. */
const READY = HEADER.backlog + 3;

/** The words of a block. The request starts at `request`, with its length. */
const ENTRY = { next: 0, isTmpfile: 1, request: 2 } as const;

/** Requests that have changed nothing and wait without a worker, so that a hung branch cannot take up all of those. */
export class Backlog {
  constructor(private readonly tables: Tables) {}

  get isEmpty(): boolean {
    return this.tables.words[COUNT] === 0;
  }

  get hasReady(): boolean {
    return this.tables.words[READY] > 0;
  }

  /** Takes the request from a slot, to be served afresh: at once, or after {@link retryAll}. Needs the lock. */
  add(slot: Slot, atOnce: boolean): boolean {
    const { tables } = this;
    const { words } = tables;
    const block = allocateBlock(tables, ENTRY.request * 4 + slot.requestLength);
    if (block === 0) return false;
    words[block + ENTRY.next] = atOnce ? words[FIRST] : 0;
    words[block + ENTRY.isTmpfile] = slot.get(SLOT.isTmpfile);
    tables.bytes.set(slot.request.subarray(0, slot.requestLength), (block + ENTRY.request) * 4);
    tables.set(atOnce || words[COUNT] === 0 ? FIRST : words[LAST] + ENTRY.next, block);
    if (!atOnce || words[COUNT] === 0) tables.set(LAST, block);
    tables.add(COUNT, 1);
    if (atOnce) tables.add(READY, 1);
    slot.note(SLOT.phase, PHASE.revoked);
    return true;
  }

  retryAll(): void {
    this.tables.locked(() => this.tables.set(READY, this.tables.words[COUNT]));
  }

  /** Puts the next request that is ready in an empty slot. Returns whether there was one. */
  takeInto(slot: Slot): boolean {
    const { tables } = this;
    const { words } = tables;
    return tables.locked(() => {
      if (!this.hasReady) return false;
      const block = words[FIRST];
      const [start, length] = [(block + ENTRY.request) * 4, words[block + ENTRY.request]];
      slot.request.set(tables.bytes.subarray(start + 4, start + length), 4);
      tables.set(slot.requestAt, length);
      slot.note(SLOT.isTmpfile, words[block + ENTRY.isTmpfile]);
      tables.set(FIRST, words[block + ENTRY.next]);
      tables.add(COUNT, -1);
      tables.add(READY, -1);
      freeBlock(tables, block, ENTRY.request * 4 + length);
      return true;
    });
  }
}
