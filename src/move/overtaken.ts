/** A move was cut short, and the pool has been used without the target's disk. Its copy must hide nothing newer. */
import { cString } from "../../ffi/bytes.ts";
import { failed } from "../../ffi/errno.ts";
import type { Branch } from "../branches/branch.ts";
import { isUnwritten, renameIfFree } from "../union/destroy.ts";
import { recoveredName } from "../union/leftovers.ts";
import type { Name } from "./directories.ts";
import { hasSameContents, hasSameInode, isNoNewer, isSurelySame, type Transfer } from "./journal.ts";
import type { Switch } from "./participants.ts";

/**
 * Takes from an unwritten copy the names that another file has been given since, and returns the rest. The copy stays
 * under a new name: if the source had gone, whoever made that file never saw the old one.
 */
export function yieldNames(job: Switch, step: Transfer, from: Branch, names: readonly Name[]): Name[] {
  const { pool, directories, staging, startedAt } = job;
  const to = staging.branch;
  return names.filter((name) => {
    const [copy, own] = [to, from].map((branch) => directories.stat(branch, name));
    if (failed(copy) || !hasSameContents(copy, step.copy)) return true;
    const isSource = step.source.birth ? isSurelySame : hasSameInode;
    if (!failed(own) && (isSource(own, step.source) || isNoNewer(own, step.source))) return true;
    const isTaken = pool.branches.some((branch) => {
      const other = directories.stat(branch, name);
      return !failed(other) && !isUnwritten(other, copy) &&
        (branch === from || other.mtime + other.mtimeNsec / 1e9 > startedAt / 1000);
    });
    if (!isTaken) return true;
    const kept = recoveredName(name.text.slice(name.directory.length + 1), directories.tag);
    const status = directories.change(to, name.directory, (home) => renameIfFree(home, name.last, home, cString(kept)));
    if (failed(status)) staging.keep();
    else pool.log.warn(`${name.text} was replaced while ${to.path} was away: the old file is now ${kept}`);
    return false;
  });
}
