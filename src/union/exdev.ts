/** `link-exdev` and `rename-exdev`: a symlink where the policy gives EXDEV. */
import { allocate, type CString, cString, sameBytes } from "../../ffi/bytes.ts";
import { O_DIRECTORY, O_NOFOLLOW, O_PATH, PATH_MAX } from "../../ffi/constants.ts";
import { EEXIST, ENOENT, EPERM, EXDEV, type Failure, type Status } from "../../ffi/errno.ts";
import { chmod, mkdirAt, openAt, readLink, symlinkAt } from "../../ffi/files.ts";
import type { Branch } from "../branches/branch.ts";
import { PoolPath } from "../branches/path.ts";
import { ensureParent } from "./clone.ts";
import type { Copy } from "./copy.ts";
import { addingTo, makeSymlink } from "./create.ts";
import { renameAsAsked, renameIfFree, unlinkOwn } from "./destroy.ts";
import { examine, locateDirectory } from "./locate.ts";
import { copyMetadata } from "./metadata.ts";
import type { Pool } from "./pool.ts";
import { isAppendOnly } from "./protection.ts";
import { type Renaming, syncContents, syncParent } from "./rename.ts";
import { CLONE_PREFIX, SHELTER, shelteredPath } from "./reserved.ts";
import { needsCallersRights } from "./rights.ts";
import { copiesOf, find, select } from "./search.ts";
import { type Progress, STEP, Transaction } from "./transaction.ts";

/** Makes `target` a symlink to the file at `source`, which `shown` is the copy of. */
export function linkBySymlink(pool: Pool, source: PoolPath, shown: Copy, target: PoolPath): Copy | Failure {
  const { linkExdev, mountpoint } = pool.settings;
  if (linkExdev === "passthrough") return -EXDEV;
  const base = linkExdev === "abs-base-symlink" ? shown.branch.path : mountpoint;
  return makeSymlink(pool, target, cString(linkExdev === "rel-symlink" ? relative(target, source) : base + source));
}

/** Moves the source into the shelter on its own branch, and makes the new name a symlink to it there. */
export function renameBySymlink(pool: Pool, { from, sources, to, targets }: Renaming, progress: Progress): Status {
  const picked = select(pool, "rename", sources);
  if (pool.settings.renameExdev === "passthrough" || typeof picked === "number") return -EXDEV;

  // An earlier rename of the same name may have left a file there, which its own symlink still needs.
  let number = 0;
  while (typeof copiesOf(pool, shelteredPath(from, number)) !== "number") number++;
  const sheltered = shelteredPath(from, number);
  const pointer = pointerTo(pool, sheltered, to);

  const transaction = new Transaction(pool, progress, from, to);
  let status = 0;
  for (const copy of picked) {
    status ||= transaction.step(STEP.shelter, copy.branch, number, () => shelter(pool, copy, from, sheltered));
    // This branch is a second way to a name that is in the shelter by now.
    if (status === -ENOENT && transaction.steps.length > 0) status = 0;
  }
  if (targets.length === 0) status ||= failureOf(makeSymlink(pool, to, pointer));
  else {
    const [shown, ...hidden] = targets;
    status ||= syncContents(pool, picked[0]) || syncParent(pool, picked[0].branch, sheltered);
    for (const copy of hidden) if (copy.isWritable()) status ||= transaction.hide(STEP.hideTo, copy);
    status ||= replaceBySymlink(pool, to, shown, pointer);
  }
  transaction.end(status);
  pool.forgetPaths();
  return status < 0 ? -EXDEV : 0;
}

/** Whether {@link renameBySymlink} has made its symlink, which is its last step. */
export function pointsIntoShelter(pool: Pool, from: PoolPath, to: PoolPath, number: number): boolean {
  const pointer = pointerTo(pool, shelteredPath(from, number), to);
  const text = allocate(PATH_MAX);
  return pool.branches.some((branch) => {
    const copy = examine(pool, branch, to);
    const length = typeof copy === "number" ? copy : readLink(copy.fd, text);
    return length > 0 && sameBytes(text.subarray(0, length), pointer.subarray(0, pointer.indexOf(0)));
  });
}

function pointerTo({ settings }: Pool, sheltered: PoolPath, link: PoolPath): CString {
  return cString(settings.renameExdev === "rel-symlink" ? relative(link, sheltered) : settings.mountpoint + sheltered);
}

function shelter(pool: Pool, copy: Copy, from: PoolPath, sheltered: PoolPath): Status {
  const source = locateDirectory(pool, copy.branch, from, from.parentEnd());
  if (typeof source === "number") return source;
  if (needsCallersRights(pool, source, copy) && !pool.caller.isAdministrator) return -EXDEV;
  const directory = shelterDirectory(pool, copy.branch, from);
  return directory < 0 ? directory : renameIfFree(source.fd, from.name(), directory, sheltered.name());
}

/** The shelter's twin of the source's directory. It has the same permissions, so a private file stays private. */
function shelterDirectory(pool: Pool, branch: Branch, from: PoolPath): number {
  let directory = pool.opened.own(branch.openRoot());
  const names = String(from).split("/").slice(1, -1);
  for (const [depth, name] of [SHELTER, ...names].entries()) {
    if (directory < 0) break;
    const made = mkdirAt(directory, cString(name), 0o700);
    if (made < 0 && made !== -EEXIST) return made;
    directory = pool.opened.own(openAt(directory, cString(name), O_PATH | O_DIRECTORY | O_NOFOLLOW));
    if (made < 0 || directory < 0) continue;
    const model = depth > 0 ? find(pool, "getattr", PoolPath.of(names.slice(0, depth).join("/"))) : null;
    if (model === null) chmod(directory, 0o755);
    else if (typeof model !== "number") copyMetadata(model.fd, model.stat, directory);
  }
  return directory;
}

/** The symlink takes the old target's place in one step, so a failure leaves that as it was. */
function replaceBySymlink(pool: Pool, to: PoolPath, shown: Copy, pointer: CString): Status {
  const directory = ensureParent(pool, shown.branch, to);
  if (typeof directory === "number" || !shown.isWritable() || shown.stat.isDirectory) return -EXDEV;
  // A draft could never leave an append-only directory.
  if (isAppendOnly(directory.fd)) return -EPERM;
  const draft = cString(CLONE_PREFIX + Math.random().toString(36).slice(2));
  const status = addingTo(pool, directory, () =>
    pool.caller.run(needsCallersRights(pool, directory, shown), () => {
      pool.caller.useIds(pool.caller.knownUid, pool.caller.knownGid);
      const result = symlinkAt(pointer, directory.fd, draft) ||
        renameAsAsked(directory.fd, draft, directory.fd, to.name());
      if (result < 0) unlinkOwn(directory.fd, draft);
      return result;
    }));
  pool.caller.useDaemon();
  return status;
}

function failureOf(result: Copy | Failure): Status {
  return typeof result === "number" ? result : 0;
}

/** The way from a symlink at `link` to `target`. */
function relative(link: PoolPath, target: PoolPath): string {
  const up = String(link).split("/").slice(1, -1);
  const down = String(target).split("/").slice(1);
  while (up.length > 0 && down.length > 1 && up[0] === down[0]) {
    up.shift();
    down.shift();
  }
  return [...up.map(() => ".."), ...down].join("/");
}
