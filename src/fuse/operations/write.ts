/** Writing to an open file. */
import { F_GETFL, O_APPEND, O_DIRECT, SEEK_END } from "../../../ffi/constants.ts";
import { EINTR, EIO, type Status } from "../../../ffi/errno.ts";
import { fcntl } from "../../../ffi/files.ts";
import {
  FUSE_WRITE_CACHE,
  fuse_write_in,
  FUSE_WRITE_KILL_SUIDGID,
  FUSE_WRITE_LOCKOWNER,
} from "../../../ffi/fuse_protocol.ts";
import * as io from "../../../ffi/io.ts";
import { clearPrivileges } from "../../union/change.ts";
import { awaitEarlierWrites, followsAnotherWrite } from "../append_order.ts";
import type { Context } from "../context.ts";
import { syncWrite } from "../durability.ts";
import { flushPages, hasReadPages, holds, mayHaveDirtyPages } from "../kernel_pages.ts";
import { SLOT } from "../state/slot.ts";
import { claimWrite, hasMoved, leftDirectMode, replyWritten } from "./io.ts";

/** In SLOT.step once an append has noted the file's size. */
const SIZE_NOTED = 1;
/** In SLOT.step once an append has been found to belong at the kernel's offset. */
const IN_PLACE = 2;
/** Only a mapping that keeps storing to the very bytes of a write uses them all, and then either may win. */
const MOST_REWRITES = 16;

export function write(c: Context): number {
  const { request, pool, slot } = c;
  const handle = request.int(fuse_write_in.fh);
  const size = request.int(fuse_write_in.size);
  const flags = request.int(fuse_write_in.flags);
  const writeFlags = request.int(fuse_write_in.write_flags);
  if (pool.settings.nullrw) return replyWritten(c, size);
  // O_DIRECT needs aligned offsets, so those writes go where the kernel says.
  const appends = (flags & (O_APPEND | O_DIRECT)) === O_APPEND && (writeFlags & FUSE_WRITE_CACHE) === 0;
  // In the backlog, a piece would be out of sight of those that follow it.
  if (appends) slot.wary = false;
  const fd = claimWrite(c, handle);
  if (fd < 0) return fd;
  if (writeFlags & FUSE_WRITE_KILL_SUIDGID && clearPrivileges(c.pool, fd) > 0) c.device.invalidate(request.node);

  const done = appends ? append(c, handle, fd, size) : put(c, handle, fd, 0, size, false);
  if (done < 0) return done;
  // Only a write that bypasses the kernel's pages names a lock owner.
  const isBesidePages = (writeFlags & FUSE_WRITE_LOCKOWNER) !== 0 && hasReadPages(c, request.node);
  const status = (isBesidePages && isAtItsOffset(c) ? outlastStalePages(c, handle, done) : 0) ||
    syncWrite(c, handle, c.handles.descriptorOf(handle), flags);
  return status || replyWritten(c, done);
}

/** Writes the request's data from `done` up to `size`, moving the file for room. Returns how far it came. */
function put(c: Context, handle: number, fd: number, done: number, size: number, atEnd: boolean): number {
  const { request } = c;
  for (let moves = 0; done < size;) {
    const data = done === 0 ? request.payload : request.payload.subarray(done);
    const offset = done === 0 ? request.long(fuse_write_in.offset) : request.long(fuse_write_in.offset) + BigInt(done);
    const count = atEnd ? io.append(fd, data, size - done) : io.writeAt(fd, data, size - done, offset);
    if (count > 0) done += count;
    else if (count === -EINTR || leftDirectMode(fd, count, request.int(fuse_write_in.flags))) continue;
    else if (!hasMoved(c, handle, count, size - done, moves++) || (fd = claimWrite(c, handle)) < 0) {
      // The kernel takes a short write of its cached pages for a whole one.
      return done > 0 && (request.int(fuse_write_in.write_flags) & FUSE_WRITE_CACHE) === 0 ? done : count || -EIO;
    }
  }
  return done;
}

/** Notes where it starts. After a crash, the file's size then tells how much of it has arrived. */
function append(c: Context, handle: number, fd: number, size: number): number {
  const { slot } = c;
  if (slot.get(SLOT.step) === IN_PLACE) return put(c, handle, fd, 0, size, false);
  let end = endOf(fd);
  if (end < 0) return end;
  if (slot.get(SLOT.step) === SIZE_NOTED) {
    return put(c, handle, fd, Math.min(size, Math.max(0, end - notedSize(c))), size, true);
  }
  const offset = Number(c.request.long(fuse_write_in.offset));
  if (end !== offset || followsAnotherWrite(c)) {
    awaitEarlierWrites(c);
    fd = claimWrite(c, handle);
    end = fd < 0 ? fd : endOf(fd);
    if (end < 0) return end;
  }
  // The bytes in between are in the kernel's cache, and will come to their own place.
  const inPlace = offset > end && c.pool.settings.cacheWriteback;
  slot.set(SLOT.appendedAt, end % 2 ** 32);
  slot.set(SLOT.appendedAt + 1, end / 2 ** 32);
  slot.set(SLOT.step, inPlace ? IN_PLACE : SIZE_NOTED);
  return put(c, handle, fd, 0, size, !inPlace);
}

function endOf(fd: number): number {
  return Number(io.seek(fd, 0n, SEEK_END));
}

function notedSize({ slot }: Context): number {
  return slot.get(SLOT.appendedAt + 1) * 2 ** 32 + (slot.get(SLOT.appendedAt) >>> 0);
}

/** False for an append to a file whose end was not where the kernel thought. */
function isAtItsOffset(c: Context): boolean {
  return c.slot.get(SLOT.step) !== SIZE_NOTED || notedSize(c) === Number(c.request.long(fuse_write_in.offset));
}

/**
 * The kernel drops its pages before such a write, but a mapping can read one again before the write lands. If it then
 * stores to that page, the old bytes come back with it. So the pages are flushed, until the write is seen to survive.
 */
function outlastStalePages(c: Context, handle: number, size: number): Status {
  const { request } = c;
  if (!mayHaveDirtyPages(c, request.node)) return 0;
  const offset = request.long(fuse_write_in.offset);
  for (let rewrites = 0; rewrites < MOST_REWRITES; rewrites++) {
    flushPages(c, request.node, offset, size);
    const fd = claimWrite(c, handle);
    if (fd < 0) return fd;
    if (isAppendOnly(fd) || holds(c, fd, request.payload.subarray(0, size), offset)) return 0;
    const count = put(c, handle, fd, 0, size, false);
    if (count !== size) return count < 0 ? count : -EIO;
  }
  return 0;
}

/** Such a descriptor would append the data a second time. */
function isAppendOnly(fd: number): boolean {
  return (fcntl(fd, F_GETFL) & O_APPEND) !== 0;
}
