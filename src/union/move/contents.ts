/** Copies a regular file's bytes, with its holes. */
import { allocate, type Bytes } from "../../../ffi/bytes.ts";
import {
  FS_IOC_GETFLAGS,
  FS_IOC_SETFLAGS,
  FS_NOATIME_FL,
  FS_NOCOW_FL,
  FS_NODUMP_FL,
  SEEK_DATA,
  SEEK_HOLE,
} from "../../../ffi/constants.ts";
import { EAGAIN, EINTR, EINVAL, EIO, ENOSYS, ENXIO, type Status } from "../../../ffi/errno.ts";
import { ioctl, truncate } from "../../../ffi/files.ts";
import { fallocate, readAt, seek, sendRange, startWriteOut, writeAt } from "../../../ffi/io.ts";
import { type Stat, STATX_ATTR_NODUMP } from "../../../ffi/stat.ts";
import { isOutOfSpace } from "../../errors/kinds.ts";

const CHUNK = 8 * 1024 * 1024;
/** Below this, reserving the space first costs more than it saves. */
const WORTH_RESERVING = 1024 * 1024;
/** A file up to this size is quicker read and written than searched for holes and spliced. */
const SMALL = 64 * 1024;
const KEPT_FLAGS = FS_NODUMP_FL | FS_NOATIME_FL | FS_NOCOW_FL;

let buffer: Bytes | undefined;

/** Told of each piece that has been copied. Returning false stops the copy with EINTR. */
export type Watcher = (bytes: number) => boolean | void;

/** The room that a copy of the file takes. */
export function bytesNeeded(stat: Stat): number {
  return stat.isFile ? Math.min(stat.size, stat.blocks * 512) : 0;
}

/** Copies into an empty file. Fails with EAGAIN if the source turns out shorter than `stat` says. */
export function copyContents(from: number, stat: Stat, to: number, watcher?: Watcher): Status {
  const size = stat.size;
  if (size >= WORTH_RESERVING || stat.attributes & STATX_ATTR_NODUMP) copyFlags(from, to);
  // Space that a program reserved with fallocate reads as a hole, and would be lost to it.
  if (size >= WORTH_RESERVING && stat.blocks * 512 >= size) {
    const reserved = fallocate(to, 0, 0n, BigInt(size));
    if (isOutOfSpace(reserved)) return reserved;
  }
  if (size <= SMALL && stat.blocks * 512 >= size) return copyExtent(from, to, 0, size, watcher);
  let end = 0;
  while (end < size) {
    const data = Number(seek(from, BigInt(end), SEEK_DATA));
    if (data === -ENXIO || data >= size) break;
    // A filesystem that cannot tell where its holes are gets copied whole.
    const start = data < 0 ? end : data;
    const hole = data < 0 ? size : Number(seek(from, BigInt(start), SEEK_HOLE));
    end = hole > start ? Math.min(hole, size) : size;
    const status = copyExtent(from, to, start, end, watcher);
    if (status < 0) return status;
  }
  return end < size ? truncate(to, BigInt(size)) : 0;
}

function copyExtent(from: number, to: number, start: number, end: number, watcher?: Watcher): Status {
  for (let at = start; at < end;) {
    const length = Math.min(CHUNK, end - at);
    let count = length > SMALL ? sendRange(from, to, BigInt(at), length) : -ENOSYS;
    if (count === -EINVAL || count === -ENOSYS) count = copyThroughMemory(from, to, at, length);
    if (count === -EINTR) continue;
    if (count <= 0) return count || -EAGAIN;
    at += count;
    // The disk writes while we read on, and the final sync has little left to do.
    if (count === CHUNK) startWriteOut(to);
    if (watcher?.(count) === false) return -EINTR;
  }
  return 0;
}

function copyThroughMemory(from: number, to: number, at: number, length: number): number {
  buffer ??= allocate(WORTH_RESERVING);
  const count = readAt(from, buffer, Math.min(length, buffer.length), BigInt(at));
  return count <= 0 ? count : writeAt(to, buffer, count, BigInt(at)) || -EIO;
}

/** The `chattr` flags that say how a file is stored. Not every filesystem has them, so this may do nothing. */
function copyFlags(from: number, to: number): void {
  const argument = allocate(8);
  const flags = new Int32Array(argument.buffer);
  const wanted = ioctl(from, FS_IOC_GETFLAGS, argument) < 0 ? 0 : flags[0] & KEPT_FLAGS;
  if (wanted === 0 || ioctl(to, FS_IOC_GETFLAGS, argument) < 0) return;
  flags[0] |= wanted;
  ioctl(to, FS_IOC_SETFLAGS, argument);
}
