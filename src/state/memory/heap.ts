/** Blocks of shared memory for names and listings, in classes of size that each have a free list. Needs the lock. */
import { discardPages, MAX_PAGE_SIZE } from "../../../ffi/memory.ts";
import { HEADER, HEAP, HEAP_END } from "./layout.ts";
import type { Tables } from "./tables.ts";

const STEP = 16;
/** Up to here classes are STEP apart, and from here each is twice the last. */
const SMALL = 512;
/** A free block up to this size keeps its memory, as it will soon be wanted again. */
const KEPT = 2 * MAX_PAGE_SIZE;

function rounded(bytes: number): number {
  return bytes <= SMALL ? (bytes + STEP - 1) & -STEP : 2 ** (32 - Math.clz32(bytes - 1));
}

function freeList(bytes: number): number {
  return HEADER.heapFreeLists + (bytes <= SMALL ? (bytes + STEP - 1) >> 4 : SMALL / STEP + 32 - Math.clz32(bytes - 1));
}

/** The block's first word, or 0 if there is no room. It must not follow a `freeBlock` in the same change. */
export function allocateBlock(tables: Tables, bytes: number): number {
  const list = freeList(bytes);
  const reused = tables.words[list];
  if (reused !== 0) {
    tables.set(list, tables.words[reused]);
    // The caller fills the block without `set`, and an undo needs the free list's link back.
    tables.set(reused, 0);
    return reused;
  }
  const start = HEAP + tables.words[HEADER.heapTop];
  const end = start + rounded(bytes) / 4;
  if (end > HEAP_END) return 0;
  tables.set(HEADER.heapTop, end - HEAP);
  return start;
}

export function freeBlock(tables: Tables, block: number, bytes: number): void {
  const list = freeList(bytes);
  tables.set(block, tables.words[list]);
  tables.set(list, block);
}

/** Gives a large block's memory back to the system. Call it before `freeBlock`, without the lock. */
export function emptyBlock(tables: Tables, block: number, bytes: number): void {
  if (bytes <= KEPT) return;
  const start = Math.ceil(block * 4 / MAX_PAGE_SIZE) * MAX_PAGE_SIZE;
  discardPages(
    tables.bytes.subarray(start, start + Math.floor((block * 4 + bytes - start) / MAX_PAGE_SIZE) * MAX_PAGE_SIZE),
  );
}
