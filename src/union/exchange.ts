/** RENAME_EXCHANGE for the pool as a whole: every copy swaps, or none does. */
import { RENAME_EXCHANGE } from "../../ffi/constants.ts";
import { ENOENT, EPERM, EROFS, EXDEV, type Status } from "../../ffi/errno.ts";
import type { Branch } from "../branches/branch.ts";
import type { Copy } from "./copy.ts";
import { isForbiddenName } from "./create.ts";
import { mayReceive } from "./link.ts";
import type { Pool } from "./pool.ts";
import { type Progress, renameCopy, type Renaming } from "./rename.ts";

/** Stands for "no copy" in the record of which inode each branch had at the first name. */
const NONE = -1;

export function exchange(pool: Pool, renaming: Renaming, progress: Progress): Status {
  const { from, sources, to, targets } = renaming;
  const branches = pool.branches.filter((branch) => copyOn(sources, branch) ?? copyOn(targets, branch));
  let before = progress.recall();
  if (!before) {
    const refusal = check(pool, renaming);
    if (refusal < 0) return refusal;
    progress.record(before = branches.flatMap((branch) => [branch.id, inodeOf(copyOn(sources, branch))]));
  }

  const swapped: Branch[] = [];
  let status = 0;
  for (let i = 0; i < before.length && status === 0; i += 2) {
    const branch = pool.branchById(before[i]);
    const [source, target] = [copyOn(sources, branch), copyOn(targets, branch)];
    // A server that died may have swapped this branch already.
    if (inodeOf(source) !== before[i + 1]) continue;
    status = swap(pool, { from, to }, source, target);
    if (status === 0) swapped.push(branch);
  }
  if (status < 0) {
    for (const branch of swapped) swap(pool, { from, to }, copyOn(targets, branch), copyOn(sources, branch));
  }
  pool.forgetPaths();
  return status;
}

function check(pool: Pool, { from, sources, to, targets }: Renaming): Status {
  if (sources.length === 0 || targets.length === 0) return -ENOENT;
  if (isForbiddenName(pool, from) || isForbiddenName(pool, to)) return -EPERM;
  if (pool.policy("rename").among === "no branch") return -EROFS;
  if (![...sources, ...targets].every((copy) => copy.isWritable())) return -EROFS;
  const allowed = sources.every(({ branch }) => mayReceive(pool, branch, to)) &&
    targets.every(({ branch }) => mayReceive(pool, branch, from));
  return allowed ? 0 : -EXDEV;
}

function swap(pool: Pool, { from, to }: Pick<Renaming, "from" | "to">, atFrom?: Copy, atTo?: Copy): Status {
  if (atFrom) return renameCopy(pool, atFrom, from, to, atTo, atTo ? RENAME_EXCHANGE : 0);
  return atTo ? renameCopy(pool, atTo, to, from) : 0;
}

function copyOn(copies: Copy[], branch: Branch): Copy | undefined {
  return copies.find((copy) => copy.branch === branch);
}

function inodeOf(copy: Copy | undefined): number {
  return copy ? (copy.stat.inoLow ^ copy.stat.inoHigh) & 0x7fffffff : NONE;
}
