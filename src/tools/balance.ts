/** Evens out the branches' used shares. */
import { failed } from "../../ffi/errno.ts";
import type { Branch } from "../branches/branch.ts";
import { parentOf } from "../branches/path.ts";
import { type File, filesOn } from "./files.ts";
import { type Account, type Ledger, shareOf } from "./ledger.ts";
import { isClearWay, rivalsOf } from "./relocate.ts";
import type { Work } from "./work.ts";

/** Later rounds make up for files that were in use, and for what the filesystems took beyond the files' own blocks. */
const MOST_ROUNDS = 6;

interface Donor {
  readonly branch: Branch;
  readonly files: Iterator<File>;
  /** Files so large that they would overshoot. They are tried when the others have run out. */
  readonly lastResort: File[];
}

/** How far the fullest branch that can give is above the emptiest that can take, from 0 to 1. */
export function spreadOf(ledger: Ledger, branches: readonly Branch[]): number {
  const share = (branch: Branch): number => shareOf(ledger.account(branch));
  const givers = branches.filter((branch) => canGive(ledger, branch));
  // With nowhere to move to, the branches are as far apart as they are.
  const takers = ledger.receivers.length > 0 ? ledger.receivers : givers;
  return Math.max(0, Math.max(...givers.map(share)) - Math.min(...takers.map(share)));
}

/** Moves files from the fullest branch to the emptiest until the spread is at most `range`, and returns the spread. */
export async function balance(work: Work, under: string, range: number): Promise<number> {
  const spread = (): number => spreadOf(work.ledger, work.pool.branches);
  for (let round = 0; round < MOST_ROUNDS && spread() > range; round++) {
    const tried = work.decisions;
    await level(work, under, range);
    await work.flush();
    if (!work.executes) break;
    work.ledger.measure(true);
    if (work.decisions === tried) break;
  }
  return spread();
}

function canGive(ledger: Ledger, branch: Branch): boolean {
  const space = branch.space();
  return ledger.account(branch).capacity > 0 && branch.isWritable() && !failed(space) && !space.readOnly;
}

/** The share that all would end at. A branch that takes no files counts only if it has some to give. */
function meanShare(ledger: Ledger, givers: readonly Branch[]): number {
  const accounts = new Set<Account>(ledger.receivers.map((branch) => ledger.account(branch)));
  const mean = (): number =>
    [...accounts].reduce((sum, { used }) => sum + used, 0) /
    [...accounts].reduce((sum, { capacity }) => sum + capacity, 0);
  for (const account of givers.map((branch) => ledger.account(branch)).sort((a, b) => shareOf(b) - shareOf(a))) {
    if (shareOf(account) > mean()) accounts.add(account);
  }
  return mean();
}

/** Files go only from above the mean to below it, so none moves twice. */
async function level(work: Work, under: string, range: number): Promise<void> {
  const { ledger, pool } = work;
  const share = (branch: Branch, change = 0): number => shareOf(ledger.account(branch), change);
  const givers = pool.branches.filter((branch) => canGive(ledger, branch));
  const mean = meanShare(ledger, givers);
  const takers = ledger.receivers.filter((branch) => share(branch) <= mean);
  const donors = givers.filter((branch) => share(branch) > mean).map((branch): Donor => (
    { branch, files: filesOn(branch, work.search(under)), lastResort: [] }
  ));
  let last: { directory: string; to: Branch } | undefined;

  function offer(donor: Donor, file: File, mayOvershoot: boolean): void {
    const { stat, branch: from } = file;
    const bytes = stat.blocks * 512;
    if (bytes === 0 || file.names.length < stat.nlink || work.isRefused(file) || work.postponements(file) > 0) return;
    const after = (to: Branch): number => share(to, ledger.cost(to, stat));
    // Were the two to change places, the next run would move something back.
    const helped = takers.filter((to) =>
      share(from) - share(to) > range && after(to) - share(from, -bytes) <= range && ledger.fits(to, stat) &&
      !work.obstacle(file, to)
    );
    const rivals = helped.length > 0 && rivalsOf(work, file);
    const open = rivals ? helped.filter((to) => isClearWay(work, file, to, rivals)) : [];
    if (open.length === 0) return;
    // A directory's files stay together for as long as that branch is sure to need them.
    const directory = parentOf(file.name);
    const same = last?.directory === directory && open.includes(last.to) && after(last.to) < mean - range;
    const to = same ? last!.to : open[0];
    const isLarge = Math.max(after(to) - share(to), share(from) - share(from, -bytes)) > Math.max(range / 2, 0.001);
    if (!mayOvershoot && isLarge && Math.max(after(to) - mean, mean - share(from, -bytes)) > range / 2) {
      donor.lastResort.push(file);
      return;
    }
    last = { directory, to };
    work.transfer("move", file, to);
  }

  try {
    while (donors.length > 0 && takers.length > 0) {
      const [donor] = donors.sort((a, b) => share(b.branch) - share(a.branch));
      const [emptiest] = takers.sort((a, b) => share(a) - share(b));
      if (share(donor.branch) - share(emptiest) <= range) break;
      const next = donor.files.next();
      const file = next.done ? donor.lastResort.pop() : next.value;
      if (file) offer(donor, file, next.done === true);
      else donors.shift();
      await work.pace();
    }
  } finally {
    for (const { files } of donors) files.return?.();
  }
}
