/** Renames a name's copies, each on its own branch. Data never moves. */
import { O_RDONLY } from "../../ffi/constants.ts";
import { describeErrno, EEXIST, ENOENT, EPERM, EROFS, EXDEV, type Status } from "../../ffi/errno.ts";
import { renameAt, reopen } from "../../ffi/files.ts";
import { startWriteOut } from "../../ffi/io.ts";
import { sleep } from "../../ffi/memory.ts";
import type { Branch } from "../branches/branch.ts";
import type { PoolPath } from "../branches/path.ts";
import { anySuccess } from "../errors/combine.ts";
import { isExhaustion } from "../errors/kinds.ts";
import { sameContents } from "./compare.ts";
import type { Copy } from "./copy.ts";
import { addingTo, isForbiddenName } from "./create.ts";
import { checkEmpty } from "./entries.ts";
import { mayReceive, targetDirectory } from "./link.ts";
import { locateDirectory } from "./locate.ts";
import type { Pool } from "./pool.ts";
import { checkAllEmpty, isRealDirectory, needsCallersRights, removeCopy } from "./remove.ts";
import { select } from "./search.ts";

const MOST_WAITS = 100;
const WAIT_MILLISECONDS = 20;

/** A few numbers that outlive a crash, from which the next server finishes an operation of several steps. */
export interface Progress {
  /** Null if the operation had changed nothing. */
  recall(): number[] | null;
  record(numbers: readonly number[]): void;
}

/** The two names of a rename, with the copies that each has now. */
export interface Renaming {
  readonly from: PoolPath;
  readonly sources: Copy[];
  readonly to: PoolPath;
  readonly targets: Copy[];
}

export function rename(pool: Pool, renaming: Renaming, mayReplace: boolean, progress: Progress): Status {
  const { from, sources, to, targets } = renaming;
  const begun = progress.recall();
  const plan = begun?.map((id) => pool.branchById(id)) ?? planRename(pool, renaming, mayReplace);
  if (typeof plan === "number") return plan;
  if (!begun) progress.record(plan.map(({ id }) => id));

  const results: Status[] = [];
  for (const branch of plan) {
    const [source, target] = [sources, targets].map((copies) => copies.find((copy) => copy.branch === branch));
    let result = source ? renameCopy(pool, source, from, to, target) : 0;
    if (isExhaustion(result) && !results.includes(0)) return result;
    // There is no way back, and others will close what they have open.
    for (let waits = 0; isExhaustion(result) && waits < MOST_WAITS; waits++) {
      sleep(WAIT_MILLISECONDS);
      result = renameCopy(pool, source!, from, to, target);
    }
    results.push(result);
  }
  if (sources.some(isRealDirectory)) pool.forgetPaths();
  const status = anySuccess(results);
  if (status < 0) return status;

  plan.forEach((branch, i) => results[i] < 0 && reportLeft(pool, from, branch, results[i]));
  const renamed = plan.filter((_, i) => results[i] === 0);
  const moved = sources.find(({ branch }) => renamed.includes(branch));
  const displaced = targets.filter((copy) => !renamed.includes(copy.branch) && copy.isWritable());
  if (moved && displaced.length > 0) startSaving(pool, moved);
  for (const copy of displaced) removeOrReport(pool, to, copy);
  // What the policy picked and could not be renamed goes too, if that loses nothing.
  const picked = sources.length > renamed.length ? select(pool, "rename", sources) : [];
  for (const copy of typeof picked === "number" || picked.length === 1 ? [] : picked) {
    if (moved && !renamed.includes(copy.branch) && isRedundant(copy, moved)) removeOrReport(pool, from, copy);
  }
  return 0;
}

/** The branches on which the source is to be renamed. It changes nothing, so `why` asks it too. */
export function planRename(pool: Pool, { sources, to, targets }: Renaming, mayReplace: boolean): Branch[] | Status {
  if (sources.length === 0) return -ENOENT;
  if (isForbiddenName(pool, to)) return -EPERM;
  if (!mayReplace && targets.length > 0) return -EEXIST;
  const picked = select(pool, "rename", sources);
  if (typeof picked === "number") return picked;
  const empty = checkAllEmpty(targets);
  if (empty < 0) return empty;

  const allowed = picked.filter(({ branch }) => mayReceive(pool, branch, to));
  if (allowed.length === 0) return -EXDEV;
  // A copy with data of its own comes along whatever the policy says: the other ways are to lose it or to strand it.
  const plan = picked.filter((copy) => allowed.includes(copy) || !isRedundant(copy, allowed[0])).map(({ branch }) =>
    branch
  );

  // An old target that cannot be removed must not go on hiding the new one.
  const position = pool.branches.indexOf(plan[0]);
  for (const target of targets) {
    if (pool.branches.indexOf(target.branch) >= position) break;
    if (!target.isWritable()) return -EROFS;
    if (target.stat.isImmutable) return -EPERM;
  }
  return plan;
}

/** Renames one copy. `replaced` is what the same branch has at the new name. */
export function renameCopy(pool: Pool, copy: Copy, from: PoolPath, to: PoolPath, replaced?: Copy, flags = 0): Status {
  const mark = pool.opened.mark;
  const status = renameOpening(pool, copy, from, to, replaced, flags);
  pool.opened.closeFrom(mark);
  return status;
}

function renameOpening(
  pool: Pool,
  copy: Copy,
  from: PoolPath,
  to: PoolPath,
  replaced: Copy | undefined,
  flags: number,
): Status {
  const source = locateDirectory(pool, copy.branch, from, from.parentEnd());
  if (typeof source === "number") return source;
  const target = targetDirectory(pool, copy.branch, to);
  if (typeof target === "number") return target;
  const restricted = needsCallersRights(pool, source, copy) ||
    (!!replaced && needsCallersRights(pool, target, replaced));
  const act = (): Status => renameAt(source.fd, from.name(), target.fd, to.name(), flags);
  return addingTo(pool, target, () => pool.caller.run(restricted, act));
}

function isRedundant(copy: Copy, kept: Copy): boolean {
  if (isRealDirectory(copy)) return isRealDirectory(kept) && checkEmpty(copy.fd) === 0;
  return !copy.followed && sameContents(copy, kept) === true;
}

/** ext4 starts to write a file out when it replaces another. It cannot know when the other is on a second branch. */
function startSaving(pool: Pool, copy: Copy): void {
  if (!copy.stat.isFile) return;
  copy.branch.enter();
  const fd = pool.opened.own(reopen(copy.fd, O_RDONLY));
  pool.monitor.callingNothing();
  if (fd >= 0) startWriteOut(fd);
}

function removeOrReport(pool: Pool, path: PoolPath, copy: Copy): void {
  const status = removeCopy(pool, path, copy);
  if (status < 0) reportLeft(pool, path, copy.branch, status);
}

function reportLeft(pool: Pool, path: PoolPath, branch: Branch, failure: Status): void {
  pool.log.warn(`a rename failed for ${path} on ${branch.path}: ${describeErrno(failure)}`, "rename left");
}
