/** Empties a branch. */
import type { Branch } from "../branches/branch.ts";
import { evacuate } from "./evacuate.ts";
import { Destinations } from "./relocate.ts";
import type { Work } from "./work.ts";

/** Moves all that is selected from `branch` to those of `targets` that take new files. */
export function drain(work: Work, branch: Branch, targets: readonly Branch[]): Promise<void> {
  return evacuate(work, [branch], work.search(""), {
    targets: targets.filter((target) => target !== branch && work.ledger.receivers.includes(target)),
    keepers: work.pool.branches,
    destinations: new Destinations(work),
    retires: work.selection.isWhole,
  });
}
