/** Synchronous changes. For a file that bypasses its cache, and for every directory, the kernel leaves these to us. */
import { O_DSYNC, O_NONBLOCK, O_RDONLY, O_SYNC } from "../../ffi/constants.ts";
import { EACCES, EINVAL, type Status } from "../../ffi/errno.ts";
import { reopen } from "../../ffi/files.ts";
import { fsync, syncFilesystem } from "../../ffi/io.ts";
import { PoolPath } from "../branches/path.ts";
import { firstError } from "../errors/combine.ts";
import { isAbsence } from "../errors/kinds.ts";
import type { Pool } from "../union/pool.ts";
import { copiesOf } from "../union/search.ts";
import type { Context } from "./context.ts";
import { HANDLE } from "./state/handles.ts";

/** Whether the pool is mounted with `sync`. */
export function isSynchronous({ settings }: Pool): boolean {
  return settings.kernelOptions.includes("sync");
}

/** Whether the pool is mounted with `dirsync`, or with `sync`, which includes it. */
export function hasSynchronousDirectories(pool: Pool): boolean {
  return isSynchronous(pool) || pool.settings.kernelOptions.includes("dirsync");
}

/**
 * Ends a write. The kernel puts O_DSYNC or O_SYNC among its `flags` however it was asked for: by `open`, `pwritev2`,
 * aio, io_uring or the mount. What the branch's file was opened with has been done already.
 */
export function syncWrite(c: Context, handle: number, fd: number, flags: number): Status {
  if ((flags & O_SYNC & ~c.handles.get(handle, HANDLE.flags)) === 0) return 0;
  return syncOpenFile(c, fd, (flags & O_SYNC) === O_DSYNC);
}

/** Ends a truncation, an allocation or a copy into a file that was opened with `flags`. */
export function syncChange(c: Context, fd: number, flags: number): Status {
  return flags & O_SYNC || isSynchronous(c.pool) ? syncOpenFile(c, fd, false) : 0;
}

function syncOpenFile(c: Context, fd: number, dataOnly: boolean): Status {
  c.slot.callingNothing();
  const status = fsync(fd, dataOnly);
  // The branch has no way to sync a file of this kind.
  return status === -EINVAL ? 0 : status;
}

/** Syncs every copy of a file or directory. The request's own claim keeps the node's path as it is. */
export function syncNode(c: Context, node: number): Status {
  const path = new PoolPath();
  if (!c.locked(() => c.links.pathOf(node, path))) return 0;
  const copies = copiesOf(c.pool, path);
  if (typeof copies === "number") return isAbsence(copies) ? 0 : copies;
  const changeable = copies.filter(({ stat, branch }) => (stat.isDirectory || stat.isFile) && branch.mode !== "RO");
  return firstError(changeable.map(({ fd, branch }) => {
    branch.enter();
    const opened = c.pool.opened.own(reopen(fd, O_RDONLY | O_NONBLOCK));
    // A daemon without root may change what it cannot read.
    if (opened === -EACCES) return syncBranch(c.pool, branch.openRoot());
    return opened < 0 ? opened : syncOpenFile(c, opened, false);
  }));
}

/** What `syncfs` means for a pool. A branch that fails does not keep the others from being synced. */
export function syncBranches(pool: Pool): Status {
  const results = pool.branches.map((branch) => syncBranch(pool, branch.openRoot()));
  return firstError(results.filter((status) => !isAbsence(status)));
}

function syncBranch({ opened, monitor }: Pool, root: number): Status {
  const fd = root < 0 ? root : opened.own(reopen(opened.own(root), O_RDONLY));
  monitor.callingNothing();
  return fd < 0 ? fd : syncFilesystem(fd);
}
