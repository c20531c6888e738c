/** Opens files that exist. */
import {
  ALLPERMS,
  F_GETFL,
  F_SETFL,
  O_ACCMODE,
  O_APPEND,
  O_DIRECT,
  O_NOATIME,
  O_RDONLY,
  O_RDWR,
  O_SYNC,
  O_TRUNC,
  O_WRONLY,
} from "../../ffi/constants.ts";
import { EACCES, EPERM, EROFS, ESTALE, type Failure } from "../../ffi/errno.ts";
import { chmod, fcntl, reopen } from "../../ffi/files.ts";
import type { PoolPath } from "../branches/path.ts";
import { UNKNOWN } from "../cache/path_cache.ts";
import { Copy } from "./copy.ts";
import { guardedAlike, locate } from "./locate.ts";
import type { Pool } from "./pool.ts";
import { find } from "./search.ts";

const OWNER_WRITE = 0o200;

/** Whether an open with these flags can change the file. */
export function isForWriting(flags: number): boolean {
  return (flags & O_ACCMODE) !== O_RDONLY || (flags & O_TRUNC) !== 0;
}

/**
 * The flags to open a branch's file with. O_APPEND is left to each write, since pages of a mapping come through the
 * same handle and must land in place. O_TRUNC waits until it is certain that this is the right file.
 */
export function branchFlags(pool: Pool, flags: number): number {
  const kept = flags & (O_ACCMODE | O_DIRECT | O_NOATIME | O_SYNC);
  // To gather writes, the kernel reads the pages around them.
  return pool.settings.cacheWriteback && (kept & O_ACCMODE) === O_WRONLY ? kept & ~O_ACCMODE | O_RDWR : kept;
}

/** The copy that `open`'s policy picks, or picked less than `cache.open` seconds ago. */
export function findToOpen(pool: Pool, path: PoolPath): Copy | Failure {
  if (pool.settings.cacheOpen === 0) return find(pool, "open", path);
  const remembered = pool.opens.get(path, path.length, pool.pathEpoch);
  if (remembered !== UNKNOWN && !pool.branchById(remembered).health.stalled) {
    const copy = locate(pool, pool.branchById(remembered), path);
    const shown = find(pool, "getattr", path);
    if (typeof copy !== "number" && typeof shown !== "number" && !copy.unreachable) {
      copy.restricted ||= !guardedAlike(pool, copy, shown);
      return copy;
    }
  }
  const copy = find(pool, "open", path);
  if (typeof copy !== "number") pool.opens.set(path, path.length, pool.pathEpoch, copy.branch.id);
  return copy;
}

/** The same copy with a descriptor to read or write. `path` is null for a file that has lost its name. */
export function openCopy(pool: Pool, copy: Copy, path: PoolPath | null, flags: number): Copy | Failure {
  // The kernel opens only what it takes for a regular file, and a FIFO that has come in its place would block.
  if (!copy.stat.isFile) return -ESTALE;
  copy.branch.enter();
  if (isForWriting(flags) && !copy.branch.isWritable()) return -EROFS;
  const how = branchFlags(pool, flags);
  let fd = copy.restricted ? pool.caller.run(true, () => reopen(copy.fd, how)) : reopen(copy.fd, how);
  // An append-only file opens for writing in no other way.
  if (fd === -EPERM && flags & O_APPEND) fd = pool.caller.run(copy.restricted, () => reopen(copy.fd, how | O_APPEND));
  if (fd === -EACCES && allowsNfsHack(pool, copy, path)) fd = openDespiteMode(pool, copy, how);
  if (fd === -EROFS) copy.branch.markReadOnly();
  if (fd < 0) return fd;
  if (pool.settings.kernelOptions.includes("noatime")) keepAccessTime(fd);
  const file = new Copy(copy.branch, pool.opened.own(fd), copy.stat);
  file.restricted = copy.restricted;
  return file;
}

/** Only the file's owner or root may, so asking for it in the open itself could fail the open. */
function keepAccessTime(fd: number): void {
  fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_NOATIME);
}

/** An NFS client creates a read-only file and opens it for writing in two steps, where a local program needs one. */
function allowsNfsHack(pool: Pool, { stat }: Copy, path: PoolPath | null): boolean {
  const hack = pool.settings.nfsOpenHack;
  if (hack === "off" || (hack === "git" && !String(path).includes("/.git/"))) return false;
  return stat.size === 0 && (stat.mode & OWNER_WRITE) === 0 && stat.uid === pool.caller.knownUid;
}

function openDespiteMode(pool: Pool, copy: Copy, how: number): number {
  return pool.caller.run(copy.restricted, () => {
    if (chmod(copy.fd, copy.stat.mode & ALLPERMS | OWNER_WRITE) < 0) return -EACCES;
    const fd = reopen(copy.fd, how);
    chmod(copy.fd, copy.stat.mode & ALLPERMS);
    return fd;
  });
}
