/**
 * An open directory's listing, kept in shared memory so that any worker can go on with it.
 *
 * A snapshot is three words, then where each entry starts, then each entry's cookie if they are stable, then entries.
 */
import { hashBytes } from "../../ffi/bytes.ts";
import { ENOMEM, type Status } from "../../ffi/errno.ts";
import { DOT_ENTRIES } from "../union/list.ts";
import { ENTRY, type Listing } from "../union/listing.ts";
import type { Context } from "./context.ts";
import { HANDLE } from "./state/handles.ts";
import { allocateBlock, emptyBlock, freeBlock } from "./state/heap.ts";

/** 0 until the snapshot is whole. */
const COUNT = 0;
const STABLE = 1;
/** The byte at which the entries start. */
const ENTRIES = 2;
const OFFSETS = 3;
const COOKIE_HIGH_BITS = 20;

/** Reads a snapshot. A cookie tells where to go on after an entry. */
export class Snapshot {
  readonly count: number;
  readonly #stable: boolean;

  constructor(private readonly words: Int32Array, private readonly block: number) {
    this.count = block === 0 ? 0 : words[block + COUNT];
    this.#stable = words[block + STABLE] !== 0;
  }

  /** The byte at which an entry starts. */
  entryAt(index: number): number {
    return this.words[this.block + ENTRIES] + this.words[this.block + OFFSETS + index];
  }

  cookieOf(index: number): number {
    if (!this.#stable) return index + 1;
    const at = this.block + OFFSETS + this.count + index * 2;
    return this.words[at + 1] * 2 ** 32 + (this.words[at] >>> 0);
  }

  indexAfter(cookie: number): number {
    if (!this.#stable) return cookie;
    let [low, high] = [0, this.count];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.cookieOf(middle) <= cookie) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}

/**
 * Makes a listing the handle's snapshot.
 * @param stable Make cookies from names, so that they hold in any snapshot: the kernel's cache and NFS mix them.
 */
export function storeSnapshot(c: Context, handle: number, listing: Listing, stable: boolean): Status {
  const { words, bytes } = c.tables;
  const { count } = listing;
  const entriesAt = (OFFSETS + count * (stable ? 3 : 1)) * 4;
  const size = entriesAt + listing.length;
  c.slot.changing();
  dropSnapshot(c, handle);
  c.lock();
  const block = allocateBlock(c.tables, size);
  if (block !== 0) words[block + COUNT] = 0;
  c.handles.set(handle, HANDLE.snapshot, block);
  c.handles.set(handle, HANDLE.snapshotBytes, size);
  c.unlock();
  if (block === 0) return -ENOMEM;
  words[block + STABLE] = Number(stable);
  words[block + ENTRIES] = block * 4 + entriesAt;
  bytes.set(listing.bytes.subarray(0, listing.length), block * 4 + entriesAt);
  if (stable) storeByCookie(words, block + OFFSETS, listing);
  else words.set(listing.offsets.subarray(0, count), block + OFFSETS);
  words[block + COUNT] = count;
  return 0;
}

export function dropSnapshot(c: Context, handle: number): void {
  const block = c.handles.get(handle, HANDLE.snapshot);
  const size = c.handles.get(handle, HANDLE.snapshotBytes);
  if (block === 0) return;
  c.tables.words[block + COUNT] = 0;
  emptyBlock(c.tables, block, size);
  c.lock();
  c.handles.set(handle, HANDLE.snapshot, 0);
  freeBlock(c.tables, block, size);
  c.unlock();
}

function storeByCookie(words: Int32Array, at: number, { bytes, offsets, count }: Listing): void {
  const cookies = Float64Array.from(offsets.subarray(0, count), (offset, index) => {
    if (index < DOT_ENTRIES) return index + 1;
    const start = offset + ENTRY.name;
    const end = start + bytes[offset + ENTRY.nameLength];
    const high = hashBytes(bytes, start, end, 1) >>> (32 - COOKIE_HIGH_BITS);
    return high * 2 ** 32 + (hashBytes(bytes, start, end, 2) >>> 0) + DOT_ENTRIES + 1;
  });
  const order = Int32Array.from(cookies.keys()).sort((a, b) => cookies[a] - cookies[b]);
  let last = 0;
  order.forEach((entry, index) => {
    last = Math.max(cookies[entry], last + 1);
    words[at + index] = offsets[entry];
    words[at + count + index * 2] = last % 2 ** 32;
    words[at + count + index * 2 + 1] = last / 2 ** 32;
  });
}
