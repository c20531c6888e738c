/** Keeps a number of copies of each file, on separate filesystems. */
import { lookAlike } from "./copies.ts";
import { areIdentical, selectedNames, thinOut } from "./dedup.ts";
import { type File, filesOn } from "./files.ts";
import type { Chooser } from "./preference.ts";
import { Destinations, rivalsOf } from "./relocate.ts";
import type { Sighting } from "./walk.ts";
import type { Work } from "./work.ts";

export interface Duplication {
  readonly under: string;
  readonly count: number;
  /** Picks the copy whose owner, mode and times the new ones get. */
  readonly source: Chooser;
  /** Remove identical copies beyond `count`. */
  readonly prune: boolean;
}

export async function dup(work: Work, duplication: Duplication): Promise<void> {
  const { under, count, source, prune } = duplication;
  const destinations = new Destinations(work);
  // A copy can be placed beside others only once they are in place and compared, so each pass adds one.
  for (let passes = work.executes ? count - 1 : 1; passes > 0; passes--) {
    const before = work.actions;
    for (const branch of work.pool.branches.filter((branch) => work.ledger.has(branch))) {
      for (const file of filesOn(branch, work.search(under))) {
        multiply(work, file, duplication, destinations);
        await work.pace();
      }
      // The next branch must show the copies that it has been given.
      await work.flush();
    }
    if (work.actions === before) break;
  }
  if (!prune) return;
  for (const copies of selectedNames(work, under)) {
    const kept = copies.length > count && areIdentical(work, copies) && source(copies, work.pool);
    // Which of them share a disk is not for this to settle.
    if (kept && filesystemsOf(work, copies) === copies.length) thinOut(work, copies, kept, count);
    await work.pace(false);
  }
}

function filesystemsOf(work: Work, copies: readonly Sighting[]): number {
  return new Set(copies.map(({ branch }) => work.ledger.account(branch))).size;
}

function multiply(work: Work, file: File, { count, source }: Duplication, destinations: Destinations): void {
  const { ledger, pool } = work;
  const rivals = work.isRefused(file) ? null : rivalsOf(work, file);
  if (!rivals) return;
  const position = ({ branch }: Sighting): number => pool.branches.indexOf(branch);
  const copies = [file, ...rivals.filter(({ name }) => name === file.name)].sort((a, b) => position(a) - position(b));
  if (source(copies, pool) !== file) return;

  const missing = count - Math.min(
    ...file.names.map((name) => filesystemsOf(work, [file, ...rivals.filter((rival) => rival.name === name)])),
  );
  const isCurrent = (rival: Sighting): boolean => lookAlike(file, rival) && rival.stat.mtime === file.stat.mtime;
  if (missing <= 0 && rivals.every(isCurrent)) return;
  if (!areIdentical(work, [file, ...rivals])) return;
  const taken = [file, ...rivals].map(({ branch }) => ledger.account(branch));
  for (let left = work.executes ? Math.min(missing, 1) : missing; left > 0; left--) {
    const to = destinations.pick(file, ledger.receivers.filter((branch) => !taken.includes(ledger.account(branch))));
    if (!to) return work.leave(file, "no room");
    taken.push(ledger.account(to));
    work.transfer("copy", file, to, rivals);
  }
}
