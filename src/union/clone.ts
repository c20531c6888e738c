/** Gives a branch the directories that lead to a new name. */
import { type CString, cString } from "../../ffi/bytes.ts";
import { FS_APPEND_FL, O_DIRECTORY, O_NOFOLLOW, O_RDONLY } from "../../ffi/constants.ts";
import { EEXIST, ENOENT, ENOTDIR, ENOTEMPTY, EPERM, type Failure, type Status } from "../../ffi/errno.ts";
import { mkdirAt, openAt } from "../../ffi/files.ts";
import { STATX_ATTR_APPEND } from "../../ffi/stat.ts";
import type { Branch } from "../branches/branch.ts";
import type { PoolPath } from "../branches/path.ts";
import { isBranchFault, isExhaustion, isOutOfSpace } from "../errors/kinds.ts";
import type { Copy, Directory } from "./copy.ts";
import { removeEmptyDirectory, renameIfFree } from "./destroy.ts";
import { locateDirectory } from "./locate.ts";
import { copyMetadata, keepingMtime } from "./metadata.ts";
import type { Pool } from "./pool.ts";
import { protect } from "./protection.ts";
import { CLONE_PREFIX } from "./reserved.ts";
import { find } from "./search.ts";

/** The directory at `end` of `path` on `branch`, cloned with its ancestors from the copies that the pool shows. */
export function ensureDirectory(pool: Pool, branch: Branch, path: PoolPath, end: number): Directory | Failure {
  const present = locateDirectory(pool, branch, path, end);
  if (present !== -ENOENT || end === 0) return present;

  const mark = pool.opened.mark;
  const parent = ensureDirectory(pool, branch, path, path.parentEnd(end));
  const source = typeof parent === "number" ? parent : find(pool, "getattr", path, end);
  let status: Status;
  if (typeof source === "number") status = source;
  else if (!source.stat.isDirectory) status = -ENOTDIR;
  else status = cloneInto(pool, parent as Directory, path.name(end), source);
  pool.opened.closeFrom(mark);
  return status < 0 ? status : locateDirectory(pool, branch, path, end);
}

/** {@link ensureDirectory}, for a caller who is about to add a name to it. */
export function ensureParent(pool: Pool, branch: Branch, path: PoolPath): Directory | Failure {
  const end = path.parentEnd();
  const present = locateDirectory(pool, branch, path, end);
  if (present !== -ENOENT) return present;
  // A clone is not immutable, and must not be a way around a directory that is.
  const shown = find(pool, "getattr", path, end);
  return typeof shown !== "number" && shown.stat.isImmutable ? -EPERM : ensureDirectory(pool, branch, path, end);
}

/** The clone gets its name last, so neither a second caller nor a crash can meet it half made. */
function cloneInto(pool: Pool, parent: Directory, name: CString, source: Copy): Status {
  const draft = cString(CLONE_PREFIX + Math.random().toString(36).slice(2));
  parent.branch.enter();
  pool.monitor.changing();
  pool.caller.useDaemon();
  return keepingMtime(parent.fd, () => {
    const made = mkdirAt(parent.fd, draft, 0o700);
    if (made < 0) return made;
    const fd = pool.opened.own(openAt(parent.fd, draft, O_RDONLY | O_DIRECTORY | O_NOFOLLOW));
    let status = fd < 0 ? fd : copyMetadata(source.fd, source.stat, fd);
    // A filesystem without owners or attributes still gets the directory.
    if (fd >= 0 && !isBranchFault(status) && !isExhaustion(status) && !isOutOfSpace(status)) {
      status = renameIfFree(parent.fd, draft, parent.fd, name);
    }
    if (status < 0) removeEmptyDirectory(parent.fd, draft);
    else if (source.stat.attributes & STATX_ATTR_APPEND) protect(fd, FS_APPEND_FL);
    return status === -EEXIST || status === -ENOTEMPTY ? 0 : status;
  });
}

export { renameIfFree };
