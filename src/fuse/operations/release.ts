/** Closing files. */
import { EBADF } from "../../../ffi/errno.ts";
import { close, duplicate } from "../../../ffi/files.ts";
import { fuse_flush_in, fuse_release_in } from "../../../ffi/fuse_protocol.ts";
import { dropPageCache, fsync } from "../../../ffi/io.ts";
import type { Context } from "../context.ts";
import { hasReadPages, PAGED } from "../kernel_pages.ts";
import { noteWriter } from "../moving/users.ts";
import { descriptorOf } from "../reopen.ts";
import { HANDLE } from "../state/handles.ts";
import { HEADER } from "../state/layout.ts";
import { NODE } from "../state/node_record.ts";
import { SLOT } from "../state/slot.ts";

const RELEASED = 1;

/** Closing a second descriptor makes a branch such as NFS write the file out, and report what went wrong. */
export function flush(c: Context): number {
  const handle = c.request.int(fuse_flush_in.fh);
  const when = c.pool.settings.flushOnClose;
  if (when === "never" || (when === "opened-for-write" && !c.handles.writes(handle))) return 0;
  const fd = descriptorOf(c, handle);
  const second = fd < 0 ? fd : duplicate(fd);
  c.slot.callingNothing();
  return second < 0 ? second : close(second);
}

export function release(c: Context): number {
  const handle = c.request.int(fuse_release_in.fh);
  if (c.slot.get(SLOT.step) === RELEASED) return 0;
  if (!c.handles.records.has(handle)) return -EBADF;
  closeHandle(c, handle, SLOT.step, RELEASED);
  return 0;
}

/** Removes a file's handle, and in the same change sets a word of the slot, so that it happens once. */
export function closeHandle(c: Context, handle: number, field: number, value: number): void {
  const { nodes, handles } = c;
  const node = handles.get(handle, HANDLE.node);
  const wrote = handles.writes(handle);
  c.lock();
  const fd = handles.descriptorOf(handle);
  if (wrote) noteWriter(c, handles.keyOf(handle));
  c.slot.note(field, value);
  handles.removeFile(handle);
  const backing = nodes.get(node, NODE.firstHandle) === 0 ? nodes.get(node, NODE.backing) : 0;
  if (backing !== 0) {
    nodes.set(node, NODE.backing, 0);
    c.tables.add(HEADER.backings, -1);
  }
  if (hasReadPages(c, node) && nodes.get(node, NODE.firstHandle) === 0) nodes.flag(node, PAGED, false);
  nodes.releaseIfUnused(node);
  if (fd >= 0) c.claims.awaitReturn(fd);
  c.unlock();
  if (backing !== 0) c.device.closeBacking(backing);
  if (fd < 0) return;
  if (c.pool.settings.dropCacheOnClose) {
    // Only clean pages can be dropped.
    if (wrote) fsync(fd, true);
    dropPageCache(fd);
  }
  close(fd);
}
