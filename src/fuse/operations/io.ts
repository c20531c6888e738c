/** The contents of open files. */
import { F_GETFL, F_SETFL, FALLOC_FL_PUNCH_HOLE, O_APPEND, O_DIRECT, SEEK_END } from "../../../ffi/constants.ts";
import { EINTR, EINVAL, EIO, ENOSYS, EOPNOTSUPP, EXDEV } from "../../../ffi/errno.ts";
import { fcntl, truncate } from "../../../ffi/files.ts";
import {
  fuse_copy_file_range_in,
  fuse_fallocate_in,
  FUSE_FSYNC_FDATASYNC,
  fuse_fsync_in,
  fuse_lseek_in,
  fuse_lseek_out,
  fuse_read_in,
  FUSE_WRITE_CACHE,
  fuse_write_in,
  FUSE_WRITE_KILL_SUIDGID,
  fuse_write_out,
} from "../../../ffi/fuse_protocol.ts";
import * as io from "../../../ffi/io.ts";
import { statOf } from "../../../ffi/stat.ts";
import { isOutOfSpace } from "../../errors/kinds.ts";
import { clearPrivileges } from "../../union/change.ts";
import type { Context } from "../context.ts";
import { moveForRoom } from "../moving/for_room.ts";
import { descriptorOf } from "../reopen.ts";
import { HANDLE } from "../state/handles.ts";
import { SLOT } from "../state/slot.ts";

/** In SLOT.step once the operation has noted the file's size. */
const SIZE_NOTED = 1;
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
function leftDirectMode(fd: number, result: number, requestFlags: number): boolean {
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
  const fd = descriptorOf(c, request.int(fuse_read_in.fh));
  if (fd < 0) return fd;
  for (;;) {
    const count = io.readAt(fd, reply.bytes, size, request.long(fuse_read_in.offset));
    if (count !== -EINTR && !leftDirectMode(fd, count, request.int(fuse_read_in.flags))) return count;
  }
}

export function write(c: Context): number {
  const { request, pool } = c;
  const handle = request.int(fuse_write_in.fh);
  const size = request.int(fuse_write_in.size);
  const flags = request.int(fuse_write_in.flags);
  const writeFlags = request.int(fuse_write_in.write_flags);
  if (pool.settings.nullrw) return replyWritten(c, size);
  let fd = claimWrite(c, handle);
  if (fd < 0) return fd;
  if (writeFlags & FUSE_WRITE_KILL_SUIDGID && clearPrivileges(c.pool, fd) > 0) c.device.invalidate(request.node);

  // The pieces of an O_DIRECT write may come in any order, so those go where the kernel says.
  const appends = (flags & (O_APPEND | O_DIRECT)) === O_APPEND && (writeFlags & FUSE_WRITE_CACHE) === 0;
  let done = appends ? appendedAlready(c, fd, size) : 0;
  if (done < 0) return done;
  for (let moves = 0; done < size;) {
    const data = done === 0 ? request.payload : request.payload.subarray(done);
    const offset = done === 0 ? request.long(fuse_write_in.offset) : request.long(fuse_write_in.offset) + BigInt(done);
    const count = appends ? io.append(fd, data, size - done) : io.writeAt(fd, data, size - done, offset);
    if (count > 0) done += count;
    else if (count === -EINTR || leftDirectMode(fd, count, flags)) continue;
    else if (!hasMoved(c, handle, count, size - done, moves++) || (fd = claimWrite(c, handle)) < 0) {
      // The kernel takes a short write of its cached pages for a whole one.
      return done > 0 && (writeFlags & FUSE_WRITE_CACHE) === 0 ? replyWritten(c, done) : count || -EIO;
    }
  }
  return replyWritten(c, done);
}

/** Notes where an append starts. After a crash, the file's size then tells how much of it has arrived. */
function appendedAlready({ slot }: Context, fd: number, size: number): number {
  const end = Number(io.seek(fd, 0n, SEEK_END));
  if (end < 0) return end;
  if (slot.get(SLOT.step) === SIZE_NOTED) {
    const start = slot.get(SLOT.appendedAt + 1) * 2 ** 32 + (slot.get(SLOT.appendedAt) >>> 0);
    return Math.min(size, Math.max(0, end - start));
  }
  slot.set(SLOT.appendedAt, end % 2 ** 32);
  slot.set(SLOT.appendedAt + 1, end / 2 ** 32);
  slot.set(SLOT.step, SIZE_NOTED);
  return 0;
}

function hasMoved(c: Context, handle: number, failure: number, bytes: number, moves: number): boolean {
  return isOutOfSpace(failure) && moves < c.pool.branches.length && moveForRoom(c, handle, bytes);
}

function replyWritten({ reply }: Context, count: number): number {
  reply.halves(fuse_write_out.size, count, 0);
  return fuse_write_out.sizeof;
}

export function fsync(c: Context): number {
  const fd = descriptorOf(c, c.request.int(fuse_fsync_in.fh));
  c.slot.callingNothing();
  return fd < 0 ? fd : io.fsync(fd, (c.request.int(fuse_fsync_in.fsync_flags) & FUSE_FSYNC_FDATASYNC) !== 0);
}

/** The kernel sends only the modes that can be done twice with no harm. */
export function fallocate(c: Context): number {
  const { request } = c;
  const handle = request.int(fuse_fallocate_in.fh);
  const mode = request.int(fuse_fallocate_in.mode);
  const [offset, length] = [request.long(fuse_fallocate_in.offset), request.long(fuse_fallocate_in.length)];
  for (let moves = 0;; moves++) {
    const fd = claimWrite(c, handle);
    const before = fd < 0 ? fd : statOf(fd);
    if (typeof before === "number") return before;
    c.slot.callingNothing();
    const status = io.fallocate(fd, mode, offset, length);
    if (!isOutOfSpace(status) || mode & FALLOC_FL_PUNCH_HOLE) return status;
    // ext4 keeps what it could get, and would stay full for everybody.
    if (Number(offset + length) > before.size) truncate(fd, BigInt(before.size));
    const overlap = Math.max(0, Math.min(before.size, Number(offset + length)) - Number(offset));
    const wanted = Number(length) - Math.min(overlap, before.blocks * 512);
    if (!hasMoved(c, handle, status, wanted, moves)) return status;
  }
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
  return count < 0 ? count : replyWritten(c, count);
}

export function lseek(c: Context): number {
  const { request } = c;
  const fd = descriptorOf(c, request.int(fuse_lseek_in.fh));
  if (fd < 0) return fd;
  const position = io.seek(fd, request.long(fuse_lseek_in.offset), request.int(fuse_lseek_in.whence));
  if (position < 0n) return Number(position);
  c.reply.halves(fuse_lseek_out.offset, Number(position & 0xffffffffn), Number(position >> 32n));
  return fuse_lseek_out.sizeof;
}
