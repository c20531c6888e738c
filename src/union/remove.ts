/** Removes names. */
import { EIO, ENOENT, type Failure, type Status } from "../../ffi/errno.ts";
import { rmdirAt, unlinkAt } from "../../ffi/files.ts";
import type { PoolPath } from "../branches/path.ts";
import { firstError } from "../errors/combine.ts";
import type { Copy, Directory } from "./copy.ts";
import { checkEmpty } from "./entries.ts";
import { locateDirectory } from "./locate.ts";
import type { Pool } from "./pool.ts";
import { copiesOf, restrictHidden, selectToAct } from "./search.ts";

/** The copies of a name that is about to go. With a branch stalled they are not known: one there would come back. */
export function copiesToRemove(pool: Pool, path: PoolPath): Copy[] | Failure {
  if (pool.isPartial) return -EIO;
  const copies = copiesOf(pool, path);
  if (typeof copies !== "number") restrictHidden(pool, copies);
  return copies;
}

/** Removes every copy that the policy picks. One that stays is an error, since the name would still be there. */
export function unlink(pool: Pool, path: PoolPath, copies: Copy[]): Status {
  const targets = selectToAct(pool, "unlink", copies);
  return typeof targets === "number" ? targets : firstError(targets.map((copy) => removeCopy(pool, path, copy)));
}

/** Changes nothing unless the directory is empty on every branch. */
export function rmdir(pool: Pool, path: PoolPath, copies: Copy[]): Status {
  const targets = selectToAct(pool, "rmdir", copies);
  if (typeof targets === "number") return targets;
  // A single copy needs no check: its own rmdir makes it.
  const status = copies.length > 1 ? checkAllEmpty(copies) : 0;
  return status || firstError(targets.map((copy) => removeCopy(pool, path, copy)));
}

/** Fails with ENOTEMPTY if any of the copies is a directory with something in it. */
export function checkAllEmpty(copies: Copy[]): Status {
  for (const copy of copies) {
    copy.branch.enter();
    const status = isRealDirectory(copy) ? checkEmpty(copy.fd) : 0;
    if (status < 0) return status;
  }
  return 0;
}

/** A symlink that is shown as a directory is still removed as a link. */
export function isRealDirectory(copy: Copy): boolean {
  return copy.stat.isDirectory && !copy.followed;
}

/** Removes one copy, whatever its type. A directory must be empty. */
export function removeCopy(pool: Pool, path: PoolPath, copy: Copy): Status {
  const mark = pool.opened.mark;
  const parent = locateDirectory(pool, copy.branch, path, path.parentEnd());
  if (typeof parent === "number") return parent;
  const remove = isRealDirectory(copy) ? rmdirAt : unlinkAt;
  const attempt = (): Status =>
    pool.caller.run(needsCallersRights(pool, parent, copy), () => remove(parent.fd, path.name()));
  let status = attempt();
  if (status < 0 && remove === rmdirAt && checkEmpty(copy.fd) === 0) status = attempt();
  pool.opened.closeFrom(mark);
  return status === -ENOENT ? 0 : status;
}

/** Whether taking a copy out of its directory goes beyond what the kernel checked. Nobody is kept from their own file. */
export function needsCallersRights(pool: Pool, parent: Directory, copy: Copy): boolean {
  if (!parent.restricted && !copy.restricted) return false;
  const { kernelPermissionsCheck, followSymlinks } = pool.settings;
  if (!kernelPermissionsCheck || followSymlinks !== "never" || copy.unreachable) return true;
  return copy.stat.uid !== pool.caller.knownUid;
}
