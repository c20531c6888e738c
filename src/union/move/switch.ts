/**
 * The moment at which staged copies take the place of their sources. The caller keeps all others off the names meanwhile.
 *
 * Copies get their names and are synced, and only then do the sources go. So whenever this is cut short, each name has
 * a whole file, or two equal ones, and running it again finishes the work.
 */
import { cString } from "../../../ffi/bytes.ts";
import { O_NOFOLLOW, O_PATH } from "../../../ffi/constants.ts";
import { EEXIST, EIO, ENOENT, EROFS, type Failure, type Status } from "../../../ffi/errno.ts";
import { close, linkTo, openAt, unlinkAt } from "../../../ffi/files.ts";
import type { Stat } from "../../../ffi/stat.ts";
import type { Branch } from "../../branches/branch.ts";
import { PoolPath } from "../../branches/path.ts";
import { isAbsence } from "../../errors/kinds.ts";
import { renameIfFree } from "../clone.ts";
import { examine } from "../locate.ts";
import type { Pool } from "../pool.ts";
import { Directories, type Name, nameOf } from "./directories.ts";
import {
  type Drop,
  type Fingerprint,
  hasSameContents,
  hasSameInode,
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
  readonly names: Name[];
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
  const directories = new Directories(pool, staging);
  try {
    directories.repay();
    steps.forEach((step, index) => {
      const from = pool.branchAt(step.from);
      if (!from || step.kind === "follow" || step.kind === "directory") return;
      const names = step.names.map(nameOf);
      const result = step.kind === "drop"
        ? onlyBegun ? "changed" : checkDrop(directories, step, from, names, users)
        : placeCopy(directories, staging, step, from, names, users, onlyBegun);
      if (typeof result === "object") placed.push({ index, from, names, source: result.source, copy: result.copy });
      else outcomes[index] = result;
    });
    const synced = directories.sync();
    for (const each of placed) {
      const step = steps[each.index];
      const status = synced < 0 || step.kind === "copy" ? synced : removeSource(directories, staging, each, users);
      if (status < 0 && step.kind !== "drop") withdraw(directories, staging.branch, each);
      outcomes[each.index] = status < 0 ? status : "done";
    }
    steps.forEach((step, index) => {
      const from = pool.branchAt(step.from);
      if (step.kind !== "directory" || !from || onlyBegun) return;
      outcomes[index] = vacate(directories, from, staging.branch, nameOf(step.names[0]));
    });
  } finally {
    // Were a source to come back after a power cut, it could hide what has been written to the copy since.
    directories.finish();
  }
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
  return passesAnother(pool, from, to, twins, (branch) => {
    const other = examine(pool, branch, path);
    return typeof other === "number" ? other : other.stat;
  });
}

function passesAnother(
  { branches }: Pool,
  from: Branch,
  to: Branch,
  twins: readonly Fingerprint[] = [],
  statOn: (branch: Branch) => Stat | Failure,
): boolean {
  const [a, b] = [branches.indexOf(from), branches.indexOf(to)];
  return branches.slice(Math.min(a, b) + 1, Math.max(a, b)).some((branch) => {
    const other = statOn(branch);
    return typeof other === "number" ? !isAbsence(other) : !twins.some((twin) => isUnchanged(other, twin));
  });
}

type Ready = Pick<Placed, "source" | "copy">;

function placeCopy(
  directories: Directories,
  staging: Staging,
  step: Transfer,
  from: Branch,
  names: Name[],
  users: Users,
  onlyBegun: boolean,
): Ready | Outcome {
  const to = staging.branch;
  const moves = step.kind === "move";
  const sources = names.map((name) => directories.stat(from, name));
  const targets = names.map((name) => directories.stat(to, name));
  const isSource = (stat: Stat | Failure): stat is Stat =>
    typeof stat !== "number" && hasSameContents(stat, step.source);
  const begun = typeof targets[0] !== "number" && hasSameContents(targets[0], step.copy);
  const source = sources.find(isSource);
  /** A move that was cut short and cannot go on takes its copy back, if that is untouched and the source is whole. */
  const refuse = (outcome: Outcome): Outcome => {
    const [copy] = targets;
    const isWhole = sources.every((stat) => typeof stat !== "number" && hasSameInode(stat, step.source));
    if (begun && moves && isWhole && typeof copy !== "number" && users.objection(copy, false) === null) {
      if (sources.every((stat) => !copy.sameInode(stat as Stat))) removeNames(directories, to, names, copy);
    }
    return outcome;
  };
  if (!source) return begun && sources.every((stat) => stat === -ENOENT) ? "done" : refuse("changed");

  if (!begun) {
    if (onlyBegun || !sources.every((stat) => typeof stat !== "number" && isUnchanged(stat, step.source))) {
      return "changed";
    }
    if (moves && new Set(names.map(({ text }) => text)).size !== source.nlink) return "linked";
    if (to.mode !== "RW" || !to.isWritable() || (moves && !from.isWritable())) return -EROFS;
    for (const target of targets) if (target !== -ENOENT) return typeof target === "number" ? target : "exists";
    const shadows = (name: Name): boolean =>
      passesAnother(directories.pool, from, to, step.twins, (branch) => directories.stat(branch, name));
    if (names.some(shadows)) return "shadowed";
  }
  const objection = users.objection(source, moves);
  if (objection !== null) return refuse(objection);

  const copy = publish(directories, staging, step, names, begun);
  if (typeof copy !== "number") return { source, copy };
  return copy === -EEXIST ? "exists" : copy;
}

/** Gives the staged copy all of its names, or none. */
function publish(
  directories: Directories,
  staging: Staging,
  step: Transfer,
  names: Name[],
  begun: boolean,
): Stat | Failure {
  const to = staging.branch;
  const [first] = names;
  const add = ({ directory }: Name, call: (fd: number) => Status): Status =>
    Math.min(0, directories.ensure(to, directory)) || directories.change(to, directory, call);
  const named = begun ? 0 : add(first, (home) => renameIfFree(staging.fd, cString(step.staged), home, first.last));
  const copy = named || directories.stat(to, first);
  if (typeof copy === "number" || names.length === 1) return copy;

  const fd = openAt(directories.open(to, first.directory), first.last, O_PATH | O_NOFOLLOW);
  let status = Math.min(0, fd);
  for (const name of names.slice(1)) {
    const present = begun ? directories.stat(to, name) : -ENOENT;
    if (typeof present === "number" || !present.sameInode(copy)) {
      status ||= add(name, (parent) => linkTo(fd, parent, name.last));
    }
  }
  if (fd >= 0) close(fd);
  if (status < 0 && !begun) removeNames(directories, to, names, copy);
  return status || copy;
}

function checkDrop(directories: Directories, step: Drop, from: Branch, names: Name[], users: Users): Ready | Outcome {
  const { pool } = directories;
  const keeper = pool.branchAt(step.keeper);
  if (!keeper || keeper === from) return "changed";
  if (!from.isWritable()) return -EROFS;
  let source: Stat | Failure = -ENOENT;
  for (const name of names) {
    source = directories.stat(from, name);
    const kept = directories.stat(keeper, name);
    if (typeof source === "number" || typeof kept === "number") return "changed";
    if (!isUnchanged(source, step.source) || !isUnchanged(kept, step.kept)) return "changed";
    // Two branches can be one directory, and then the two copies are one name.
    if (source.sameInode(kept) && areOneDirectory(pool, from, keeper, PoolPath.of(name.text))) return "exists";
    const isEarlier = pool.branches.indexOf(from) < pool.branches.indexOf(keeper);
    if (isEarlier && passesAnother(pool, from, keeper, step.twins, (branch) => directories.stat(branch, name))) {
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
  directories: Directories,
  staging: Staging,
  { from, names, source, copy }: Placed,
  users: Users,
): Status {
  if (copy) users.redirect(source, copy, staging.branch);
  const status = removeNames(directories, from, names, source);
  if (status < 0 && copy) users.redirect(copy, source, from);
  return status;
}

/** Takes back a copy whose source has to stay, from each name that the source still has. */
function withdraw(directories: Directories, to: Branch, { from, names, source, copy }: Placed): void {
  const doubled = names.filter((name) => {
    const stat = directories.stat(from, name);
    return typeof stat !== "number" && stat.sameInode(source);
  });
  if (copy) removeNames(directories, to, doubled, copy);
}

/** Removes those of the names that lead to `file`. */
function removeNames(directories: Directories, branch: Branch, names: Name[], file: Stat): Status {
  for (const name of names) {
    const stat = directories.stat(branch, name);
    if (typeof stat === "number" && !isAbsence(stat)) return stat;
    if (typeof stat === "number" || !stat.sameInode(file)) continue;
    const status = directories.change(branch, name.directory, (parent) => unlinkAt(parent, name.last));
    if (status < 0) return status;
  }
  return 0;
}
