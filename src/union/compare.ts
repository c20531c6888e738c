/** Proves that two copies hold the same. */
import { allocate, sameBytes } from "../../ffi/bytes.ts";
import { O_NOATIME, O_RDONLY, PATH_MAX } from "../../ffi/constants.ts";
import { EPERM, type Failure } from "../../ffi/errno.ts";
import { close, readLink, reopen } from "../../ffi/files.ts";
import { readAt } from "../../ffi/io.ts";
import type { Copy } from "./copy.ts";

const CHUNK = 256 * 1024;

/** Opens a copy to read it, leaving its atime alone where that is allowed. The caller closes it. */
export function openQuietly(fd: number): number {
  const quiet = reopen(fd, O_RDONLY | O_NOATIME);
  return quiet === -EPERM ? reopen(fd, O_RDONLY) : quiet;
}

/** Compares the bytes of files, the targets of symlinks and the numbers of devices. Not for directories. */
export function sameContents(a: Copy, b: Copy): boolean | Failure {
  if (a.stat.type !== b.stat.type || a.stat.size !== b.stat.size) return false;
  if (a.stat.isSymlink) {
    const [first, second] = [allocate(PATH_MAX), allocate(PATH_MAX)];
    const failure = Math.min(readLink(a.fd, first), readLink(b.fd, second));
    return failure < 0 ? failure : sameBytes(first, second);
  }
  if (!a.stat.isFile) return a.stat.rdev === b.stat.rdev;
  const files = [openQuietly(a.fd), openQuietly(b.fd)];
  const failure = Math.min(...files);
  const result = failure < 0 ? failure : sameData(files[0], files[1], a.stat.size);
  for (const fd of files) if (fd >= 0) close(fd);
  return result;
}

function sameData(a: number, b: number, size: number): boolean | Failure {
  const room = Math.min(CHUNK, Math.ceil((size + 1) / 4) * 4);
  const [first, second] = [allocate(room), allocate(room)];
  const [firstWords, secondWords] = [new Int32Array(first.buffer), new Int32Array(second.buffer)];
  for (let offset = 0n;;) {
    const count = readAt(a, first, room, offset);
    const other = readAt(b, second, room, offset);
    if (count < 0 || other < 0) return Math.min(count, other);
    if (count !== other) return false;
    if (count === 0) return true;
    // Past `count` both still hold the chunk before, which was equal.
    for (let i = 0; i < firstWords.length; i++) if (firstWords[i] !== secondWords[i]) return false;
    offset += BigInt(count);
  }
}
