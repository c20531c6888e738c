/**
 * Keeps the kernel's pages of a file in step with what bypasses them.
 *
 * Dropping pages makes the kernel send the dirty ones to another worker, and waits for that. So the request must hold
 * no claim, and the kernel no page's lock on its behalf.
 */
import type { Bytes } from "../../ffi/bytes.ts";
import { O_ACCMODE, O_RDONLY, O_RDWR } from "../../ffi/constants.ts";
import { reopen } from "../../ffi/files.ts";
import { hasAt } from "../../ffi/io.ts";
import type { Context } from "./context.ts";
import { HANDLE } from "./state/handles.ts";
import { NODE } from "./state/node_record.ts";

/** In NODE.kind, beside INDEXED and HELD: the kernel has read pages of it since it was last closed. */
export const PAGED = 4;

/** Comes before the pages are read from the branch, so that a write which misses the mark is in them. */
export function notePagesRead(c: Context, node: number): void {
  if (hasReadPages(c, node)) return;
  c.lock();
  c.nodes.flag(node, PAGED, true);
  c.unlock();
}

export function hasReadPages({ nodes }: Context, node: number): boolean {
  return (nodes.get(node, NODE.kind) & PAGED) !== 0;
}

/** A mapping that can be written needs O_RDWR, and under `cache.writeback` every writer has it. */
export function mayHaveDirtyPages(c: Context, node: number): boolean {
  const { nodes, handles } = c;
  c.lock();
  let handle = nodes.get(node, NODE.backing) === 0 ? nodes.get(node, NODE.firstHandle) : 0;
  while (handle !== 0 && (handles.get(handle, HANDLE.flags) & O_ACCMODE) !== O_RDWR) {
    handle = handles.get(handle, HANDLE.next);
  }
  c.unlock();
  return handle !== 0;
}

/** Has the dirty pages in a range written to the branch, and drops them all. A `length` of 0 means to the end. */
export function flushPages(c: Context, node: number, offset: bigint, length: number): void {
  c.locked(() => c.claims.release());
  c.device.invalidatePages(node, offset, length);
}

/** Whether the branch's file has `data` at `offset`. It uses the reply's buffer. */
export function holds({ pool, reply }: Context, fd: number, data: Bytes, offset: bigint): boolean {
  // The handle's own descriptor may be write-only, or have O_DIRECT.
  const mark = pool.opened.mark;
  const reader = pool.opened.own(reopen(fd, O_RDONLY));
  const found = reader >= 0 && hasAt(reader, data, offset, reply.bytes);
  pool.opened.closeFrom(mark);
  return found;
}
