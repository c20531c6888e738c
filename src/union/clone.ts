/** Gives a branch the directories that lead to a new name. */
import { type CString, cString } from "../../ffi/bytes.ts";
import { O_DIRECTORY, O_NOFOLLOW, O_RDONLY } from "../../ffi/constants.ts";
import { EEXIST, ENOENT, ENOTDIR, ENOTEMPTY, EPERM, EXDEV, type Failure, type Status } from "../../ffi/errno.ts";
import { mkdirAt, openAt } from "../../ffi/files.ts";
import type { Branch } from "../branches/branch.ts";
import type { PoolPath } from "../branches/path.ts";
import { isBranchFault, isExhaustion, isOutOfSpace } from "../errors/kinds.ts";
import type { Copy, Directory } from "./copy.ts";
import { removeEmptyDirectory, renameIfFree } from "./destroy.ts";
import { locateDirectory } from "./locate.ts";
import { copyMetadata, keepingMtime } from "./metadata.ts";
import type { Pool } from "./pool.ts";
import { copyFlags, isAppendOnly } from "./protection.ts";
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

/** {@link ensureDirectory}, for a caller who is about to add a name to it. EXDEV if it must use another branch. */
export function ensureParent(pool: Pool, branch: Branch, path: PoolPath): Directory | Failure {
  const end = path.parentEnd();
  const present = locateDirectory(pool, branch, path, end);
  if (present !== -ENOENT) return present;
  // A clone is not immutable, and must not be a way around a directory that is.
  const shown = find(pool, "getattr", path, end);
  if (typeof shown !== "number" && shown.stat.isImmutable) return -EPERM;
  const clone = ensureDirectory(pool, branch, path, end);
  return clone === -EPERM ? -EXDEV : clone;
}

/** The clone gets its name last, so neither a second caller nor a crash can meet it half made. */
function cloneInto(pool: Pool, parent: Directory, name: CString, source: Copy): Status {
  parent.branch.enter();
  pool.monitor.changing();
  pool.caller.useDaemon();
  const status = keepingMtime(parent.fd, () => {
    if (!isAppendOnly(parent.fd)) return cloneByDraft(pool, parent.fd, parent.fd, name, source);
    // No name can leave an append-only directory, so a draft would stay there for ever.
    const root = pool.opened.own(parent.branch.openRoot());
    const drafted = root < 0 || isAppendOnly(root)
      ? -EXDEV
      : keepingMtime(root, () => cloneByDraft(pool, root, parent.fd, name, source));
    if (drafted !== -EXDEV && drafted !== -EPERM) return drafted;
    const fd = mkdirAt(parent.fd, name, 0o700) || openLike(pool, parent.fd, name, source);
    if (fd >= 0) copyFlags(pool, source, fd);
    return Math.min(fd, 0);
  });
  return status === -EEXIST || status === -ENOTEMPTY ? 0 : status;
}

function cloneByDraft(pool: Pool, workplace: number, parent: number, name: CString, source: Copy): Status {
  const draft = cString(CLONE_PREFIX + Math.random().toString(36).slice(2));
  const made = mkdirAt(workplace, draft, 0o700);
  if (made < 0) return made;
  const fd = openLike(pool, workplace, draft, source);
  const status = fd < 0 ? fd : renameIfFree(workplace, draft, parent, name);
  if (status < 0) removeEmptyDirectory(workplace, draft);
  else copyFlags(pool, source, fd);
  return status;
}

/** Opens a new directory and gives it the source's metadata, as far as its filesystem has owners and attributes. */
function openLike(pool: Pool, parent: number, name: CString, source: Copy): number {
  const fd = pool.opened.own(openAt(parent, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW));
  const status = fd < 0 ? fd : copyMetadata(source.fd, source.stat, fd);
  return isBranchFault(status) || isExhaustion(status) || isOutOfSpace(status) ? status : fd;
}

export { renameIfFree };
