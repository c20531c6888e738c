/** `link-exdev` and `rename-exdev`: a symlink where the policy gives EXDEV. */
import { cString } from "../../ffi/bytes.ts";
import { O_DIRECTORY, O_NOFOLLOW, O_PATH } from "../../ffi/constants.ts";
import { EEXIST, EXDEV, type Failure, type Status } from "../../ffi/errno.ts";
import { chmod, mkdirAt, openAt, renameAt, symlinkAt, unlinkAt } from "../../ffi/files.ts";
import type { Branch } from "../branches/branch.ts";
import { PoolPath } from "../branches/path.ts";
import { ensureParent, renameIfFree } from "./clone.ts";
import type { Copy } from "./copy.ts";
import { addingTo, makeSymlink } from "./create.ts";
import { locateDirectory } from "./locate.ts";
import { copyMetadata } from "./metadata.ts";
import type { Pool } from "./pool.ts";
import { needsCallersRights, removeCopy } from "./remove.ts";
import type { Renaming } from "./rename.ts";
import { CLONE_PREFIX } from "./reserved.ts";
import { copiesOf, find, select } from "./search.ts";

const SHELTER = ".mergerfs_rename_exdev";

/** Makes `target` a symlink to the file at `source`, which `shown` is the copy of. */
export function linkBySymlink(pool: Pool, source: PoolPath, shown: Copy, target: PoolPath): Copy | Failure {
  const { linkExdev, mountpoint } = pool.settings;
  if (linkExdev === "passthrough") return -EXDEV;
  const base = linkExdev === "abs-base-symlink" ? shown.branch.path : mountpoint;
  return makeSymlink(pool, target, cString(linkExdev === "rel-symlink" ? relative(target, source) : base + source));
}

/** Moves the source into the shelter on its own branch, and makes the new name a symlink to it there. */
export function renameBySymlink(pool: Pool, { from, sources, to, targets }: Renaming): Status {
  const { renameExdev, mountpoint } = pool.settings;
  const picked = select(pool, "rename", sources);
  if (renameExdev === "passthrough" || typeof picked === "number") return -EXDEV;

  // An earlier rename of the same name may have left a file there, which its own symlink still needs.
  let sheltered = PoolPath.of(`${SHELTER}${from}`);
  for (let n = 1; typeof copiesOf(pool, sheltered) !== "number"; n++) sheltered = PoolPath.of(`${SHELTER}${from}.${n}`);
  const pointer = cString(renameExdev === "rel-symlink" ? relative(to, sheltered) : mountpoint + sheltered);

  const moved: (() => void)[] = [];
  let status = 0;
  for (const copy of picked) status ||= shelter(pool, copy, from, sheltered, moved);
  status ||= targets.length > 0
    ? replaceBySymlink(pool, to, targets, pointer)
    : failureOf(makeSymlink(pool, to, pointer));
  if (status < 0) moved.forEach((undo) => undo());
  pool.forgetPaths();
  return status < 0 ? -EXDEV : 0;
}

function shelter(pool: Pool, copy: Copy, from: PoolPath, sheltered: PoolPath, undos: (() => void)[]): Status {
  const source = locateDirectory(pool, copy.branch, from, from.parentEnd());
  if (typeof source === "number") return source;
  if (needsCallersRights(pool, source, copy) && !pool.caller.isAdministrator) return -EXDEV;
  const directory = shelterDirectory(pool, copy.branch, from);
  if (directory < 0) return directory;
  const status = renameIfFree(source.fd, from.name(), directory, sheltered.name());
  if (status === 0) undos.push(() => renameIfFree(directory, sheltered.name(), source.fd, from.name()));
  return status;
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
function replaceBySymlink(
  pool: Pool,
  to: PoolPath,
  [shown, ...hidden]: Copy[],
  pointer: Uint8Array<ArrayBuffer>,
): Status {
  const directory = ensureParent(pool, shown.branch, to);
  if (typeof directory === "number" || !shown.isWritable() || shown.stat.isDirectory) return -EXDEV;
  const draft = cString(CLONE_PREFIX + Math.random().toString(36).slice(2));
  const status = addingTo(pool, directory, () =>
    pool.caller.run(needsCallersRights(pool, directory, shown), () => {
      pool.caller.useIds(pool.caller.knownUid, pool.caller.knownGid);
      const result = symlinkAt(pointer, directory.fd, draft) || renameAt(directory.fd, draft, directory.fd, to.name());
      if (result < 0) unlinkAt(directory.fd, draft);
      return result;
    }));
  pool.caller.useDaemon();
  if (status === 0) { for (const copy of hidden) if (copy.isWritable()) removeCopy(pool, to, copy); }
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
