/**
 * The moment at which staged copies take the place of their sources. The caller keeps all others off the names meanwhile.
 *
 * Copies get their names and are synced, and only then do the sources go. So whenever this is cut short, each name has
 * a whole file, or two equal ones, and running it again finishes the work.
 */
import { cString } from "../../../ffi/bytes.ts";
import { EEXIST, EIO, ENOENT, EROFS, type Failure, type Status } from "../../../ffi/errno.ts";
import { linkTo, unlinkAt } from "../../../ffi/files.ts";
import type { Stat } from "../../../ffi/stat.ts";
import type { Branch } from "../../branches/branch.ts";
import { PoolPath } from "../../branches/path.ts";
import { isAbsence } from "../../errors/kinds.ts";
import { renameIfFree } from "../clone.ts";
import type { Copy } from "../copy.ts";
import { examine } from "../locate.ts";
import { keepingMtime } from "../metadata.ts";
import type { Pool } from "../pool.ts";
import { Directories } from "./directories.ts";
import {
  type Drop,
  type Fingerprint,
  hasSameContents,
  isUnchanged,
  type Outcome,
  type Step,
  type Transfer,
} from "./journal.ts";
import type { Staging } from "./staging.ts";
import { vacate } from "./vacate.ts";

/** What the daemon knows of the files that are in use. */
export interface Users {
  /** Why the source must stay as it is, or null. If `follows`, open files will be pointed at the copy. */
  objection(source: Stat, follows: boolean): Outcome | null;
  /** Points whoever has `source` open at `copy`. */
  redirect(source: Stat, copy: Stat, branch: Branch): void;
}

/** A step whose copy is in place, and whose source has yet to go. */
interface Placed {
  readonly index: number;
  readonly from: Branch;
  readonly paths: PoolPath[];
  readonly source: Stat;
  /** Null if open files need not follow. */
  readonly copy: Stat | null;
}

/**
 * Carries out the steps of a job, other than `follow`, and returns how each ended.
 * @param onlyBegun Finish those that were cut short, and start none.
 */
export function switchFiles(
  pool: Pool,
  staging: Staging,
  steps: readonly Step[],
  users: Users,
  onlyBegun: boolean,
): Outcome[] {
  if (pool.isPartial && !onlyBegun) return steps.map(() => -EIO);
  const outcomes: Outcome[] = steps.map(() => "changed");
  const placed: Placed[] = [];
  const directories = new Directories(pool);
  try {
    steps.forEach((step, index) => {
      const from = pool.branchAt(step.from);
      if (!from || step.kind === "follow" || step.kind === "directory") return;
      const mark = pool.opened.mark;
      const paths = step.names.map(PoolPath.of);
      const result = step.kind === "drop"
        ? onlyBegun ? "changed" : checkDrop(pool, step, from, paths, users)
        : placeCopy(pool, staging, step, from, paths, users, directories, onlyBegun);
      if (typeof result === "object") placed.push({ index, from, paths, ...result });
      else outcomes[index] = result;
      pool.opened.closeFrom(mark);
    });
    const synced = directories.finish();
    for (const each of placed) {
      const step = steps[each.index];
      const status = synced < 0 || step.kind === "copy"
        ? synced
        : removeSource(pool, staging, each, users, directories);
      if (status < 0 && step.kind !== "drop") withdraw(pool, staging.branch, each, directories);
      outcomes[each.index] = status < 0 ? status : "done";
    }
  } finally {
    // Were a source to come back after a power cut, it could hide what has been written to the copy since.
    directories.finish();
  }
  steps.forEach((step, index) => {
    const from = pool.branchAt(step.from);
    if (step.kind !== "directory" || !from || onlyBegun) return;
    outcomes[index] = vacate(pool, from, staging.branch, PoolPath.of(step.names[0]));
  });
  return outcomes;
}

/** Whether going from one branch to another would change which of a name's copies is shown. */
export function wouldShadow(
  pool: Pool,
  from: Branch,
  to: Branch,
  path: PoolPath,
  twins: readonly Fingerprint[] = [],
): boolean {
  const [a, b] = [pool.branches.indexOf(from), pool.branches.indexOf(to)];
  return pool.branches.slice(Math.min(a, b) + 1, Math.max(a, b)).some((branch) => {
    const other = examine(pool, branch, path);
    return typeof other === "number" ? !isAbsence(other) : !twins.some((twin) => isUnchanged(other.stat, twin));
  });
}

type Ready = Pick<Placed, "source" | "copy">;

function placeCopy(
  pool: Pool,
  staging: Staging,
  step: Transfer,
  from: Branch,
  paths: PoolPath[],
  users: Users,
  directories: Directories,
  onlyBegun: boolean,
): Ready | Outcome {
  const to = staging.branch;
  const moves = step.kind === "move";
  const sources = paths.map((path) => statOn(pool, from, path));
  const targets = paths.map((path) => statOn(pool, to, path));
  const isSource = (stat: Stat | Failure): stat is Stat =>
    typeof stat !== "number" && hasSameContents(stat, step.source);
  const begun = typeof targets[0] !== "number" && hasSameContents(targets[0], step.copy);
  const source = sources.find(isSource);
  if (!source) return begun && sources.every((stat) => stat === -ENOENT) ? "done" : "changed";

  if (!begun) {
    if (onlyBegun || !sources.every((stat) => isSource(stat) && isUnchanged(stat, step.source))) return "changed";
    if (moves && new Set(paths.map(String)).size !== source.nlink) return "linked";
    if (to.mode !== "RW" || !to.isWritable() || (moves && !from.isWritable())) return -EROFS;
    for (const target of targets) if (target !== -ENOENT) return typeof target === "number" ? target : "exists";
    if (paths.some((path) => wouldShadow(pool, from, to, path, step.twins))) return "shadowed";
  }
  const objection = users.objection(source, moves);
  if (objection !== null) return objection;

  const copy = publish(pool, staging, step, paths, begun, directories);
  if (typeof copy !== "number") return { source, copy: copy.stat };
  return copy === -EEXIST ? "exists" : copy;
}

/** Gives the staged copy all of its names, or none. */
function publish(
  pool: Pool,
  staging: Staging,
  step: Transfer,
  paths: PoolPath[],
  begun: boolean,
  directories: Directories,
): Copy | Failure {
  const to = staging.branch;
  const home = directories.parentOf(to, paths[0], true);
  if (home < 0) return home;
  to.enter();
  const named = begun
    ? 0
    : keepingMtime(home, () => renameIfFree(staging.fd, cString(step.staged), home, paths[0].name()));
  const copy = named < 0 ? named : examine(pool, to, paths[0]);
  if (typeof copy === "number") return copy;

  for (const path of paths.slice(1)) {
    const present = begun ? statOn(pool, to, path) : -ENOENT;
    if (typeof present !== "number" && present.sameInode(copy.stat)) continue;
    const parent = directories.parentOf(to, path, true);
    const status = parent < 0 ? parent : keepingMtime(parent, () => linkTo(copy.fd, parent, path.name()));
    if (status === 0) continue;
    if (!begun) removeNames(pool, to, paths, copy.stat, directories);
    return status;
  }
  return copy;
}

function checkDrop(pool: Pool, step: Drop, from: Branch, paths: PoolPath[], users: Users): Ready | Outcome {
  const keeper = pool.branchAt(step.keeper);
  if (!keeper || keeper === from) return "changed";
  if (!from.isWritable()) return -EROFS;
  let source: Stat | Failure = -ENOENT;
  for (const path of paths) {
    source = statOn(pool, from, path);
    const kept = statOn(pool, keeper, path);
    if (typeof source === "number" || typeof kept === "number") return "changed";
    if (!isUnchanged(source, step.source) || !isUnchanged(kept, step.kept)) return "changed";
    // Two branches can be one directory, and then the two copies are one name.
    if (source.sameInode(kept) && areOneDirectory(pool, from, keeper, path)) return "exists";
    if (
      pool.branches.indexOf(from) < pool.branches.indexOf(keeper) && wouldShadow(pool, from, keeper, path, step.twins)
    ) {
      return "shadowed";
    }
    const objection = users.objection(source, false);
    if (objection !== null) return objection;
  }
  return typeof source === "number" ? "changed" : { source, copy: null };
}

function areOneDirectory(pool: Pool, a: Branch, b: Branch, path: PoolPath): boolean {
  const [first, second] = [a, b].map((branch) => pool.directoryOn(branch, path, path.parentEnd()));
  return !first || !second || first.sameInode(second);
}

function removeSource(
  pool: Pool,
  staging: Staging,
  { from, paths, source, copy }: Placed,
  users: Users,
  directories: Directories,
): Status {
  if (copy) users.redirect(source, copy, staging.branch);
  const status = removeNames(pool, from, paths, source, directories);
  if (status < 0 && copy) users.redirect(copy, source, from);
  return status;
}

/** Takes back a copy whose source has to stay, from each name that the source still has. */
function withdraw(pool: Pool, to: Branch, { from, paths, source, copy }: Placed, directories: Directories): void {
  const doubled = paths.filter((path) => {
    const stat = statOn(pool, from, path);
    return typeof stat !== "number" && stat.sameInode(source);
  });
  if (copy) removeNames(pool, to, doubled, copy, directories);
}

/** Removes those of the names that lead to `file`. */
function removeNames(pool: Pool, branch: Branch, paths: PoolPath[], file: Stat, directories: Directories): Status {
  for (const path of paths) {
    const stat = statOn(pool, branch, path);
    if (typeof stat === "number" && !isAbsence(stat)) return stat;
    if (typeof stat === "number" || !stat.sameInode(file)) continue;
    const parent = directories.parentOf(branch, path, false);
    const status = parent < 0 ? parent : keepingMtime(parent, () => unlinkAt(parent, path.name()));
    if (status < 0) return status;
  }
  return 0;
}

function statOn(pool: Pool, branch: Branch, path: PoolPath): Stat | Failure {
  const mark = pool.opened.mark;
  const copy = examine(pool, branch, path);
  pool.opened.closeFrom(mark);
  return typeof copy === "number" ? copy : copy.stat;
}
