/** Makes new names where the create policies say. */
import { type CString, cString } from "../../ffi/bytes.ts";
import { O_CREAT, O_EXCL, O_TMPFILE, X_OK } from "../../ffi/constants.ts";
import { describeErrno, EEXIST, ENOENT, EOPNOTSUPP, EPERM, EROFS, EXDEV, type Failure } from "../../ffi/errno.ts";
import { access, mkdirAt, mknodAt, openAt, symlinkAt } from "../../ffi/files.ts";
import { statOf } from "../../ffi/stat.ts";
import type { Branch } from "../branches/branch.ts";
import type { PoolPath } from "../branches/path.ts";
import type { CreateFunction } from "../config/settings.ts";
import { anySuccess } from "../errors/combine.ts";
import { isBranchFault, isWorthAnotherBranch } from "../errors/kinds.ts";
import { type Demands, NO_DEMANDS, place, type Placement } from "../policies/placement.ts";
import { ensureParent } from "./clone.ts";
import { Copy, type Directory } from "./copy.ts";
import { branchFlags, openCopy } from "./open.ts";
import type { Pool } from "./pool.ts";
import { isReservedName } from "./reserved.ts";
import { find } from "./search.ts";

const HERE = cString(".");

/** Makes the name in one directory. Returns a failure, or anything else for success. */
type Maker = (directory: Directory) => number;

export function makeDirectory(pool: Pool, path: PoolPath, mode: number, umask: number): Copy | Failure {
  return makeName(pool, "mkdir", path, ({ fd }) => mkdirAt(fd, path.name(), pool.caller.creating(mode, umask)));
}

export function makeNode(pool: Pool, path: PoolPath, mode: number, umask: number, rdev: number): Copy | Failure {
  return makeName(pool, "mknod", path, ({ fd }) => mknodAt(fd, path.name(), pool.caller.creating(mode, umask), rdev));
}

export function makeSymlink(pool: Pool, path: PoolPath, target: CString): Copy | Failure {
  return makeName(pool, "symlink", path, ({ fd }) => {
    pool.caller.useIds(pool.caller.knownUid, pool.caller.knownGid);
    return symlinkAt(target, fd, path.name());
  });
}

/** Makes a regular file and opens it. The copy's descriptor is the open file. */
export function createFile(pool: Pool, path: PoolPath, flags: number, mode: number, umask: number): Copy | Failure {
  if (pool.repeating || pool.settings.cacheNegativeEntry > 0) {
    const existing = find(pool, "getattr", path);
    if (typeof existing !== "number") return pool.repeating ? openCopy(pool, existing, path, flags) : -EEXIST;
  }
  const how = branchFlags(pool, flags) | O_CREAT | O_EXCL;
  return openNew(pool, path, (directory) => openAt(directory, path.name(), how, pool.caller.creating(mode, umask)));
}

/** Opens a file with no name, on the branch that a new file at `path` would go to. */
export function createNameless(pool: Pool, path: PoolPath, flags: number, mode: number, umask: number): Copy | Failure {
  const how = branchFlags(pool, flags) | O_TMPFILE | (flags & O_EXCL);
  return openNew(pool, path, (directory) => openAt(directory, HERE, how, pool.caller.creating(mode, umask)));
}

/** Only the administrator, or a pool on top of this one, may use the names that are never listed. */
export function isForbiddenName(pool: Pool, path: PoolPath): boolean {
  const start = path.nameStart();
  return isReservedName(path.bytes, start, path.length - start, start === 0) && !pool.caller.isAdministrator;
}

function openNew(pool: Pool, path: PoolPath, open: (directory: number) => number): Copy | Failure {
  let file: Copy | undefined;
  const status = onChosenBranches(pool, "create", path, (directory) => {
    const fd = pool.opened.own(open(directory.fd));
    const stat = fd < 0 ? fd : statOf(fd);
    if (typeof stat === "number") return stat;
    file = new Copy(directory.branch, fd, stat);
    return 0;
  });
  return file ?? status;
}

function makeName(pool: Pool, use: CreateFunction, path: PoolPath, make: Maker): Copy | Failure {
  const done = pool.repeating && typeof find(pool, "getattr", path) !== "number";
  const status = done ? 0 : onChosenBranches(pool, use, path, make);
  pool.caller.useDaemon();
  return status < 0 ? status : find(pool, "getattr", path);
}

/** Runs the policy, and runs it again without each branch that turns out to be unable. */
function onChosenBranches(pool: Pool, use: CreateFunction, path: PoolPath, make: Maker): number {
  if (isForbiddenName(pool, path)) return -EPERM;
  let demands: Demands = NO_DEMANDS;
  for (let earlier = 0;;) {
    const placement = place(pool, pool.policy(use), path, demands);
    if (placement.status < 0) return earlier || refuse(pool, use, path, placement);
    // A regular file has one copy, even under `all`.
    const branches = use === "create" && placement.chosen.length > 1 ? [placement.chosen[0]] : placement.chosen;
    const results = branches.map((branch) => makeOn(pool, branch, path, make));
    const status = anySuccess(results);
    if (status === 0 || !results.every((result, i) => isUnable(pool, branches[i], result))) return status;
    if (status !== -EXDEV) earlier ||= status;
    demands = { bytes: 0, ruledOut: [...demands.ruledOut, ...branches] };
  }
}

function makeOn(pool: Pool, branch: Branch, path: PoolPath, make: Maker): number {
  pool.caller.useDaemon();
  const directory = ensureParent(pool, branch, path);
  const result = typeof directory === "number" ? directory : addingTo(pool, directory, () => make(directory));
  if (result === -EROFS) branch.markReadOnly();
  else if (result < 0 && isBranchFault(result)) pool.reportFault(branch, result);
  return result;
}

/**
 * Runs calls that add a name to a directory. The kernel has allowed that, and a new name harms nothing that is there,
 * so in a copy with other permissions it is enough that the caller could enter.
 */
export function addingTo(pool: Pool, directory: Directory, calls: () => number): number {
  directory.branch.enter();
  pool.monitor.changing();
  if (!directory.restricted) return calls();
  const { kernelPermissionsCheck, followSymlinks } = pool.settings;
  if (!kernelPermissionsCheck || followSymlinks !== "never") return pool.caller.run(true, calls);
  return pool.caller.run(true, () => access(directory.fd, X_OK)) || calls();
}

function isUnable(pool: Pool, branch: Branch, failure: Failure): boolean {
  if (failure !== -EPERM) return [-EROFS, -EOPNOTSUPP, -EXDEV].includes(failure) || isWorthAnotherBranch(failure);
  pool.spaces.clear();
  return branch.isPlaceholder();
}

function refuse(pool: Pool, use: CreateFunction, path: PoolPath, { status, refusals }: Placement): Failure {
  const reasons = refusals.map((refusal, i) => `${pool.branches[i].path}: ${refusal}`).join(", ");
  const policy = `func.${use}=${pool.settings.policies[use]}`;
  if (status !== -ENOENT || refusals.includes("unavailable")) {
    const message = `no branch takes ${path} under ${policy} (${describeErrno(status)}): ${reasons || "as configured"}`;
    pool.log.warn(message, `no branch: ${reasons}`);
  }
  return status;
}
