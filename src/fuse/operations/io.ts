/** The contents of open files. */
import { F_GETFL, F_SETFL, O_DIRECT, SEEK_DATA } from "../../../ffi/constants.ts";
import { EINTR, EINVAL, ENOSYS, EOPNOTSUPP, EXDEV } from "../../../ffi/errno.ts";
import { fcntl } from "../../../ffi/files.ts";
import {
  fuse_copy_file_range_in,
  FUSE_FSYNC_FDATASYNC,
  fuse_fsync_in,
  fuse_lseek_in,
  fuse_lseek_out,
  fuse_read_in,
  FUSE_READ_LOCKOWNER,
  fuse_write_out,
} from "../../../ffi/fuse_protocol.ts";
import * as io from "../../../ffi/io.ts";
import { spaceOf } from "../../../ffi/stat.ts";
import { isOutOfSpace } from "../../errors/kinds.ts";
import type { Context } from "../context.ts";
import { syncChange } from "../durability.ts";
import { flushPages, mayHaveDirtyPages, notePagesRead } from "../kernel_pages.ts";
import { moveForRoom } from "../moving/for_room.ts";
import { descriptorOf } from "../reopen.ts";
import { HANDLE } from "../state/handles.ts";
import { IDENTITY } from "../state/node_record.ts";

/** An unmounted device's number may go to a filesystem of another kind. */
const TRUSTED_SHORT_READS = 4096;
const readsWhole = new Map<number, boolean>();
let shortReads = 0;

/** So that one request never holds a worker for long. Callers of copy_file_range(2) go round again. */
const MOST_COPIED = 256 * 1024 * 1024;

/** The descriptor of a handle whose file is about to change. It waits for a move of the file to end. */
export function claimWrite(c: Context, handle: number): number {
  const { handles } = c;
  for (;;) {
    const opened = descriptorOf(c, handle);
    if (opened < 0) return opened;
    c.lock();
    const granted = c.claims.tryChange(handles.keyOf(handle));
    const fd = handles.descriptorOf(handle);
    c.unlock();
    if (!granted || fd < 0) continue;
    c.slot.changing();
    c.pool.caller.useIds(handles.get(handle, HANDLE.uid), handles.get(handle, HANDLE.gid));
    c.slot.calling(handles.get(handle, HANDLE.branch));
    return fd;
  }
}

/** A program may turn O_DIRECT off for a last odd piece, and the kernel's own reads and writes never have it. */
export function leftDirectMode(fd: number, result: number, requestFlags: number): boolean {
  if (result !== -EINVAL || requestFlags & O_DIRECT) return false;
  const flags = fcntl(fd, F_GETFL);
  return flags > 0 && (flags & O_DIRECT) !== 0 && fcntl(fd, F_SETFL, flags & ~O_DIRECT) === 0;
}

export function read(c: Context): number {
  const { request, reply } = c;
  const size = request.int(fuse_read_in.size);
  if (c.pool.settings.nullrw) {
    reply.bytes.fill(0, 0, size);
    return size;
  }
  // Only a read that bypasses the kernel's pages names a lock owner.
  const forPages = (request.int(fuse_read_in.read_flags) & FUSE_READ_LOCKOWNER) === 0;
  if (forPages) notePagesRead(c, request.node);
  const handle = request.int(fuse_read_in.fh);
  const fd = descriptorOf(c, handle);
  if (fd < 0) return fd;
  for (let done = 0;;) {
    const into = done === 0 ? reply.bytes : reply.bytes.subarray(done);
    const offset = done === 0 ? request.long(fuse_read_in.offset) : request.long(fuse_read_in.offset) + BigInt(done);
    const count = io.readAt(fd, into, size - done, offset);
    if (count === -EINTR || leftDirectMode(fd, count, request.int(fuse_read_in.flags))) continue;
    // The kernel takes a short read of pages for the end of the file. EINVAL is O_DIRECT's answer at an odd end.
    if (count < 0) return done > 0 && (!forPages || count === -EINVAL) ? done : count;
    done += count;
    if (count === 0 || done === size || (!forPages && neverReadsShort(c, handle, fd))) return done;
  }
}

/** A local disk stops early only at the end of the file, or at an error that the program's next read will meet. */
function neverReadsShort({ handles }: Context, handle: number, fd: number): boolean {
  if (++shortReads % TRUSTED_SHORT_READS === 0) readsWhole.clear();
  const dev = handles.get(handle, HANDLE.identity + IDENTITY.dev);
  let whole = readsWhole.get(dev);
  if (whole === undefined) {
    const space = spaceOf(fd);
    readsWhole.set(dev, whole = typeof space !== "number" && space.isLocal);
  }
  return whole;
}

export function hasMoved(c: Context, handle: number, failure: number, bytes: number, moves: number): boolean {
  return isOutOfSpace(failure) && moves < c.pool.branches.length && moveForRoom(c, handle, bytes);
}

export function replyWritten({ reply }: Context, count: number): number {
  reply.halves(fuse_write_out.size, count, 0);
  return fuse_write_out.sizeof;
}

export function fsync(c: Context): number {
  const fd = descriptorOf(c, c.request.int(fuse_fsync_in.fh));
  c.slot.callingNothing();
  return fd < 0 ? fd : io.fsync(fd, (c.request.int(fuse_fsync_in.fsync_flags) & FUSE_FSYNC_FDATASYNC) !== 0);
}

export function copyFileRange(c: Context): number {
  const { request } = c;
  const target = request.int(fuse_copy_file_range_in.fh_out);
  const length = Math.min(Number(BigInt.asUintN(64, request.long(fuse_copy_file_range_in.len))), MOST_COPIED);
  if (c.pool.settings.nullrw) return -EXDEV;
  const from = descriptorOf(c, request.int(fuse_copy_file_range_in.fh_in));
  const to = from < 0 ? from : claimWrite(c, target);
  if (to < 0) return to;
  c.slot.callingNothing();
  const [fromAt, toAt] = [request.long(fuse_copy_file_range_in.off_in), request.long(fuse_copy_file_range_in.off_out)];
  const count = io.copyRange(from, fromAt, to, toAt, length);
  // After EXDEV the kernel copies by reading and writing, which works between any branches and moves a file for room.
  if (isOutOfSpace(count) || count === -EINVAL || count === -EOPNOTSUPP || count === -ENOSYS) return -EXDEV;
  return count < 0 ? count : syncChange(c, to, c.handles.get(target, HANDLE.flags)) || replyWritten(c, count);
}

export function lseek(c: Context): number {
  const { request } = c;
  const offset = request.long(fuse_lseek_in.offset);
  let position = seekOnBranch(c, offset);
  // The kernel asks without first writing out its dirty pages, and a hole on the branch may be one of those.
  const isData = position === offset && request.int(fuse_lseek_in.whence) === SEEK_DATA;
  if (!isData && offset >= 0n && mayHaveDirtyPages(c, request.node)) {
    flushPages(c, request.node, offset, 0);
    position = seekOnBranch(c, offset);
  }
  if (position < 0n) return Number(position);
  c.reply.halves(fuse_lseek_out.offset, Number(position & 0xffffffffn), Number(position >> 32n));
  return fuse_lseek_out.sizeof;
}

function seekOnBranch(c: Context, offset: bigint): bigint {
  const fd = descriptorOf(c, c.request.int(fuse_lseek_in.fh));
  return fd < 0 ? BigInt(fd) : io.seek(fd, offset, c.request.int(fuse_lseek_in.whence));
}
