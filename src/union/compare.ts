/** Proves that two copies hold the same. */
import { allocate, sameBytes } from "../../ffi/bytes.ts";
import { O_NOATIME, O_RDONLY, PATH_MAX } from "../../ffi/constants.ts";
import { Errno, failed, type Failure, statusOf } from "../../ffi/errno.ts";
import type { BranchFile } from "../branches/branch.ts";
import type { Copy } from "./copy.ts";

const CHUNK = 256 * 1024;

/** Opens a copy as the daemon to read it, leaving its atime alone where that is allowed. The caller closes it. */
export function openQuietly(file: BranchFile): BranchFile | Failure {
  const quiet = file.asDaemon.reopen(O_RDONLY | O_NOATIME);
  return quiet === Errno.EPERM ? file.asDaemon.reopen(O_RDONLY) : quiet;
}

/** Compares the bytes of files, the targets of symlinks and the numbers of devices. Not for directories. */
export function sameContents(a: Copy, b: Copy): boolean | Failure {
  if (a.stat.type !== b.stat.type || a.stat.size !== b.stat.size) return false;
  if (a.stat.isSymlink) {
    const [first, second] = [allocate(PATH_MAX), allocate(PATH_MAX)];
    const failure = statusOf(a.readLink(first)) || statusOf(b.readLink(second));
    return failed(failure) ? failure : sameBytes(first, second);
  }
  if (!a.stat.isFile) return a.stat.rdev === b.stat.rdev;
  const [first, second] = [openQuietly(a), openQuietly(b)];
  const result = failed(first) ? first : failed(second) ? second : sameData(first, second, a.stat.size);
  for (const file of [first, second]) if (!failed(file)) file.close();
  return result;
}

function sameData(a: BranchFile, b: BranchFile, size: number): boolean | Failure {
  const room = Math.min(CHUNK, Math.ceil((size + 1) / 4) * 4);
  const [first, second] = [allocate(room), allocate(room)];
  const [firstWords, secondWords] = [new Int32Array(first.buffer), new Int32Array(second.buffer)];
  for (let offset = 0n;;) {
    const count = a.readAt(first, room, offset);
    const other = b.readAt(second, room, offset);
    if (failed(count)) return count;
    if (failed(other)) return other;
    if (count !== other) return false;
    if (count === 0) return true;
    // Past `count` both still hold the chunk before, which was equal.
    for (let i = 0; i < firstWords.length; i++) if (firstWords[i] !== secondWords[i]) return false;
    offset += BigInt(count);
  }
}
