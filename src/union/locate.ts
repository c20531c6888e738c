/** Finds what one branch has at a path, and whether the caller may be there. */
import { sameBytes } from "../../ffi/bytes.ts";
import { O_DIRECTORY, O_NOFOLLOW, O_PATH, O_RDONLY } from "../../ffi/constants.ts";
import { EACCES, ELOOP, ENOENT, ENOTDIR, type Failure } from "../../ffi/errno.ts";
import { type Stat, statOf } from "../../ffi/stat.ts";
import { readAttribute } from "../../ffi/xattr.ts";
import { type Branch, openBeneath } from "../branches/branch.ts";
import type { PoolPath } from "../branches/path.ts";
import { UNKNOWN } from "../cache/path_cache.ts";
import { isExhaustion } from "../errors/kinds.ts";
import { first, pickCopies } from "../policies/table.ts";
import { Copy, type Directory } from "./copy.ts";
import type { Pool } from "./pool.ts";

const EXAMINE = O_PATH | O_NOFOLLOW;

/** What is really there: no symlink is followed and nobody's rights are checked. */
export function examine(pool: Pool, branch: Branch, path: PoolPath, end: number = path.length): Copy | Failure {
  return copyOf(pool, branch, branch.open(path, end, EXAMINE));
}

/** What the pool makes of it for this caller, under `follow-symlinks`. */
export function locate(pool: Pool, branch: Branch, path: PoolPath, end: number = path.length): Copy | Failure {
  const follow = pool.settings.followSymlinks;
  let copy = examine(pool, branch, path, end);
  if (typeof copy !== "number") {
    if (end > 0 && !isVouchedFor(pool, branch, path, path.parentEnd(end))) {
      copy.restricted = true;
      copy.unreachable = openAsCaller(pool, branch, path, end, EXAMINE, false) < 0;
    }
  } else if (copy === -ELOOP && (follow === "directory" || follow === "all")) {
    copy = throughSymlinks(pool, branch, path, end, EXAMINE);
  }
  if (typeof copy === "number") return copy;
  if (!pool.settings.kernelPermissionsCheck) copy.restricted = true;
  if (follow === "never" || !copy.stat.isSymlink) return copy;

  const target = throughSymlinks(pool, branch, path, end, O_PATH);
  if (typeof target === "number") return copy;
  target.followed = true;
  return follow === "all" || (follow === "directory" ? target.stat.isDirectory : target.stat.isFile) ? target : copy;
}

/** A directory, to work in. It is `restricted` unless it, too, has the permissions that the pool shows. */
export function locateDirectory(pool: Pool, branch: Branch, path: PoolPath, end: number): Directory | Failure {
  if (pool.settings.followSymlinks === "never") {
    const fd = pool.opened.own(branch.open(path, end, O_PATH | O_DIRECTORY));
    if (fd < 0) return fd === -ELOOP ? -ENOTDIR : fd;
    if (isVouchedFor(pool, branch, path, end)) return { branch, fd, restricted: false };
  }
  const copy = locate(pool, branch, path, end);
  if (typeof copy === "number") return copy;
  if (!copy.stat.isDirectory) return -ENOTDIR;
  if (copy.unreachable) return -EACCES;
  copy.restricted ||= !isVouchedFor(pool, branch, path, end);
  return copy;
}

/**
 * Opens a directory on every branch for reading, by position in the branch list. Having them all at hand, it also
 * learns which the kernel's check holds for. Null stands for one that needs {@link locateDirectory}.
 */
export function openToList(pool: Pool, path: PoolPath): (Copy | Failure | null)[] {
  const copies = pool.branches.map((branch) =>
    branch.health.stalled ? -ENOENT : copyOf(pool, branch, branch.open(path, path.length, O_RDONLY | O_DIRECTORY))
  );
  const found = copies.filter((copy) => typeof copy !== "number");
  const isComplete = copies.every((copy) => typeof copy !== "number" || copy === -ENOENT);
  const shown = isComplete && found.length > 0 ? pickCopies(pool.policy("getattr"), found)[0] : null;
  return copies.map((copy) => {
    if (typeof copy === "number") return copy === -ENOENT ? copy : null;
    if (!shown || !isVouchedFor(pool, copy.branch, path, path.parentEnd())) return null;
    if (path.length > 0 && !guardedAlike(pool, copy, shown)) return null;
    pool.guards.set(path, path.length, guardTag(pool, copy.branch), 1);
    return copy;
  });
}

function guardTag(pool: Pool, branch: Branch): number {
  return (pool.pathEpoch << 12) ^ branch.id;
}

/** Whether the kernel's verdict on one copy holds for the other. */
export function guardedAlike(pool: Pool, a: Copy, b: Copy): boolean {
  if (a === b) return true;
  if (!sameOwnerAndMode(a.stat, b.stat)) return false;
  if (!pool.settings.posixAcl) return true;
  const [first, second] = [a, b].map(({ fd }) => readAttribute(fd, "system.posix_acl_access"));
  if (typeof first === "number" || typeof second === "number") return typeof first === typeof second;
  return sameBytes(first, second);
}

function sameOwnerAndMode(a: Stat, b: Stat): boolean {
  return a.mode === b.mode && a.uid === b.uid && a.gid === b.gid;
}

function copyOf(pool: Pool, branch: Branch, fd: number): Copy | Failure {
  if (fd < 0) return fd;
  const stat = statOf(pool.opened.own(fd));
  if (typeof stat === "number") return stat;
  return branch.holds(stat) ? new Copy(branch, fd, stat) : -ENOENT;
}

/** A symlink may lead anywhere, so the caller's own rights must take us there. */
function throughSymlinks(pool: Pool, branch: Branch, path: PoolPath, end: number, flags: number): Copy | Failure {
  const fd = openAsCaller(pool, branch, path, end, flags, true);
  const copy = copyOf(pool, branch, fd < 0 ? fd : pool.opened.keep(fd));
  if (typeof copy !== "number") copy.restricted = true;
  return copy;
}

/** Starts from the branch's root: administrators often close the directories above it to users. */
function openAsCaller(pool: Pool, branch: Branch, path: PoolPath, end: number, flags: number, follow: boolean): number {
  const root = pool.opened.own(branch.openRoot());
  if (root < 0) return root;
  const fd = pool.caller.run(true, () => openBeneath(root, path, end, flags, follow));
  pool.opened.closeNow(root);
  return pool.opened.own(fd);
}

/**
 * Whether the kernel's check of the way to the directory at `end`, and into it, holds on this branch: it does if every
 * directory on the way has the permissions that the pool shows. Branch roots are the administrator's, and all count as
 * the pool's root.
 */
function isVouchedFor(pool: Pool, branch: Branch, path: PoolPath, end: number): boolean {
  if (!pool.settings.kernelPermissionsCheck) return false;
  if (end === 0 || pool.branches.length === 1) return true;
  const tag = guardTag(pool, branch);
  const known = pool.guards.get(path, end, tag);
  if (known !== UNKNOWN) return known === 1;
  const vouched = isVouchedFor(pool, branch, path, path.parentEnd(end)) && matchesShown(pool, branch, path, end);
  pool.guards.set(path, end, tag, Number(vouched));
  return vouched;
}

function matchesShown(pool: Pool, branch: Branch, path: PoolPath, end: number): boolean {
  const mark = pool.opened.mark;
  const policy = pool.policy("getattr");
  const copies: Copy[] = [];
  let complete = true;
  for (const other of pool.branches) {
    const settled = policy.pick === first && copies.length > 0;
    if (other.health.stalled || (settled && other !== branch)) continue;
    const copy = copyOf(pool, other, other.open(path, end, O_PATH | O_DIRECTORY));
    if (typeof copy !== "number") copies.push(copy);
    else if (isExhaustion(copy)) complete = false;
  }
  const own = copies.find((copy) => copy.branch === branch);
  const matches = complete && own !== undefined && guardedAlike(pool, own, pickCopies(policy, copies)[0]);
  pool.opened.closeFrom(mark);
  branch.enter();
  return matches;
}
