/**
 * Keeps the kernel's pages of a file in step with what bypasses them.
 *
 * Dropping pages makes the kernel send the dirty ones to another worker, and waits for that. So the request must hold
 * no claim, and the kernel no page's lock on its behalf.
 */
import { O_ACCMODE, O_RDWR } from "../../ffi/constants.ts";
import { NO_BACKING, type NodeId } from "../state/ids.ts";
import type { Filesystem } from "./filesystem.ts";

/** A mapping that can be written needs O_RDWR, and under `cache.writeback` every writer has it. */
export function mayHaveDirtyPages({ nodes, handles }: Filesystem, node: NodeId): boolean {
  return nodes.backingOf(node) === NO_BACKING && handles.anyOn(node, (flags) => (flags & O_ACCMODE) === O_RDWR);
}

/** Has the dirty pages in a range written to the branch, and drops them all. A `length` of 0 means to the end. */
export function flushPages({ claims, kernel }: Filesystem, node: NodeId, offset: bigint, length: number): void {
  claims.release();
  kernel.invalidatePages(node, offset, length);
}
