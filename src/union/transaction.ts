/** Makes a change of names on several branches whole, or takes it back, also after the server has died in the middle. */
import { RENAME_EXCHANGE } from "../../ffi/constants.ts";
import { Errno, failed, type Failure, type Status } from "../../ffi/errno.ts";
import { describeErrno } from "../../ffi/libc.ts";
import { sleep } from "../../ffi/memory.ts";
import type { Stat } from "../../ffi/stat.ts";
import type { Branch, BranchFile } from "../branches/branch.ts";
import type { PoolPath } from "../branches/path.ts";
import { isInPool } from "../branches/stacked.ts";
import { isAbsence, isExhaustion } from "../errors/kinds.ts";
import { type Copy, isRealDirectory } from "./copy.ts";
import { Aside, newTag, renameAsAsked, renameIfFree, statAfresh } from "./destroy.ts";
import { locateDirectory } from "./locate.ts";
import type { Pool } from "./pool.ts";
import { isAppendOnly } from "./protection.ts";
import { shelteredPath } from "./reserved.ts";
import { needsCallersRights } from "./rights.ts";

/** A few numbers that outlive a crash, from which the next server finishes an operation of several steps. */
export interface Progress {
  /** Null if the operation had changed nothing. */
  recall(): number[] | null;
  record(numbers: readonly number[]): void;
}

/** What a step does on its branch. Taking one back is harmless if it was never carried out, or was taken back before. */
export const STEP = {
  /** Sets aside what has the first name. */
  hideFrom: 0,
  /** Sets aside what has the second. */
  hideTo: 1,
  /** Renames the first to the second, with what that replaces kept aside. */
  forward: 2,
  /** Renames the second to the first, which is free. */
  backward: 3,
  /** Exchanges the two. Its detail is the {@link fingerprint} of what had the first name. */
  swap: 4,
  /** Renames the first into the shelter of `rename-exdev`. Its detail is the number that it has there. */
  shelter: 5,
} as const;

interface Step {
  readonly kind: number;
  readonly branch: Branch;
  readonly detail: number;
  /** This server carried it out. After a crash, only the branch can say. */
  isDone?: boolean;
}

/** A record starts with one of these. They are negative, and so differ from the id of a branch. */
const [OPEN, COMMITTED] = [-1, -2];
const KIND_BITS = 3;
const MOST_WAITS = 100;
const WAIT_MILLISECONDS = 20;

/** Each step is recorded before it is taken, and destroys nothing. What was set aside goes only in {@link commit}. */
export class Transaction {
  readonly steps: Step[] = [];
  #state: number = OPEN;
  #tag = newTag();

  constructor(
    private readonly pool: Pool,
    private readonly progress: Progress,
    private readonly from: PoolPath,
    private readonly to: PoolPath = from,
  ) {}

  /** The one that a server left unfinished when it died, if any. */
  static interrupted(pool: Pool, progress: Progress, from: PoolPath, to?: PoolPath): Transaction | null {
    const record = progress.recall();
    if (!record || record[0] >= 0) return null;
    const transaction = new Transaction(pool, progress, from, to);
    [transaction.#state, transaction.#tag] = record;
    for (let i = 2; i < record.length; i += 2) {
      const [kind, id] = [record[i] & (2 ** KIND_BITS - 1), record[i] >> KIND_BITS];
      transaction.steps.push({ kind, branch: pool.branchById(id), detail: record[i + 1] });
    }
    return transaction;
  }

  get isCommitted(): boolean {
    return this.#state === COMMITTED;
  }

  /** Takes a step with `act`, which must change nothing if it fails. */
  step(kind: number, branch: Branch, detail: number, act: () => Status): Status {
    this.steps.push({ kind, branch, detail });
    this.#record();
    const status = this.#patiently(act, this.steps.length > 1);
    if (failed(status)) this.#forgetLast();
    else this.steps.at(-1)!.isDone = true;
    return status;
  }

  /** Sets a copy aside, with the rights that removing it would take. One that has gone already counts as done. */
  hide(kind: typeof STEP.hideFrom | typeof STEP.hideTo, copy: Copy): Status {
    const path = kind === STEP.hideFrom ? this.from : this.to;
    const status = this.step(kind, copy.branch, 0, () => {
      const parent = this.#parent(copy.branch, path);
      if (failed(parent)) return parent;
      return this.#aside(parent.restrictedIf(needsCallersRights(this.pool, parent, copy)), kind).take();
    });
    return status === Errno.ENOENT ? 0 : status;
  }

  /** Renames the first name to the second with `act`. A hard link keeps `replaced`, so that its name is never missing. */
  replace(replaced: Copy, act: () => Status): Status {
    const { branch } = replaced;
    const before = this.steps.length;
    const isLinkable = !isRealDirectory(replaced) && !replaced.followed;
    const linked = isLinkable && this.step(STEP.hideTo, branch, 0, () => this.#linkAside(replaced)) === 0;
    const status = (linked ? 0 : this.hide(STEP.hideTo, replaced)) || this.step(STEP.forward, branch, 0, act);
    if (failed(status)) this.takeBack(before);
    return status;
  }

  /** Takes back all steps but the first `kept`. What cannot be is logged, and the first such failure returned. */
  takeBack(kept = 0): Status {
    let failure: Status = 0;
    while (this.steps.length > kept) {
      const step = this.steps.at(-1)!;
      const status = this.#patiently(() => this.#undo(step), true);
      if (failed(status)) this.#report("take back a change to", step, status);
      failure ||= status;
      this.#forgetLast();
    }
    return failure;
  }

  /** Ends it: {@link commit} after a success, and otherwise {@link takeBack}. Passes the status on. */
  end(status: Status): Status {
    if (failed(status)) this.takeBack();
    else this.commit();
    return status;
  }

  /** From here there is no way back. Removes what was set aside. */
  commit(): void {
    this.#enter(COMMITTED);
    for (const step of this.steps) {
      const status = this.#discard(step);
      if (failed(status)) this.#report("remove the old copy of", step, status);
    }
  }

  /** For a removal, which has achieved nothing while the data stays: at the first refusal, the rest is put back. */
  commitOrRestore(): Status {
    this.#enter(COMMITTED);
    let status: Status = 0;
    for (const step of this.steps) status ||= this.#discard(step);
    if (status === 0) return 0;
    this.#enter(OPEN);
    return this.end(status);
  }

  #enter(state: number): void {
    this.#state = state;
    this.#record();
  }

  #discard({ kind, branch }: Step): Status {
    if (kind !== STEP.hideFrom && kind !== STEP.hideTo) return 0;
    return this.#patiently(() => {
      const parent = this.#parent(branch, kind === STEP.hideFrom ? this.from : this.to);
      return failed(parent) ? parent : this.#aside(parent, kind).discard();
    }, true);
  }

  #linkAside(copy: Copy): Status {
    const parent = this.#parent(copy.branch, this.to);
    if (failed(parent)) return parent;
    // There the link could be made, and never removed.
    return mayBeAppendOnly(parent) ? Errno.EPERM : this.#aside(parent, STEP.hideTo).link(copy);
  }

  #undo({ kind, branch, detail, isDone }: Step): Status {
    if (kind === STEP.hideFrom || kind === STEP.hideTo) {
      const parent = this.#parent(branch, kind === STEP.hideFrom ? this.from : this.to);
      return failed(parent) ? parent : this.#aside(parent, kind).putBack();
    }
    const other = kind === STEP.shelter ? shelteredPath(this.from, detail) : this.to;
    const [origin, place] = kind === STEP.backward ? [other, this.from] : [this.from, other];
    const [home, away] = [this.#parent(branch, origin), this.#parent(branch, place)];
    if (failed(away)) return isAbsence(away) ? 0 : away;
    if (failed(home)) return home;
    const atHome = statAfresh(home, origin.name());
    if (kind === STEP.swap) {
      if (failed(atHome)) return atHome;
      if (!isDone && fingerprint(atHome) === detail) return 0;
      return renameAsAsked(home.asDaemon, origin.name(), away, place.name(), RENAME_EXCHANGE);
    }
    if (!failed(atHome)) return 0;
    const status = renameIfFree(away.asDaemon, place.name(), home, origin.name());
    return status === Errno.EEXIST ? 0 : status;
  }

  #parent(branch: Branch, path: PoolPath): BranchFile | Failure {
    return locateDirectory(this.pool, branch, path, path.parentEnd());
  }

  /** Two branches may share the directory, so each has a tag of its own. */
  #aside(parent: BranchFile, kind: number): Aside {
    return new Aside(parent, (kind === STEP.hideFrom ? this.from : this.to).name(), this.#tag ^ parent.branch.id);
  }

  /** Once something has changed, it is worth waiting for others to close what they have open. */
  #patiently(act: () => Status, mayWait: boolean): Status {
    for (let waits = 0;; waits++) {
      const mark = this.pool.opened.mark;
      const status = act();
      this.pool.opened.closeFrom(mark);
      if (!mayWait || !failed(status) || !isExhaustion(status) || waits === MOST_WAITS) return status;
      sleep(WAIT_MILLISECONDS);
    }
  }

  #forgetLast(): void {
    this.steps.pop();
    this.#record();
  }

  #record(): void {
    const steps = this.steps.flatMap(({ kind, branch, detail }) => [branch.id << KIND_BITS | kind, detail]);
    this.progress.record([this.#state, this.#tag, ...steps]);
  }

  #report(what: string, { kind, branch }: Step, failure: Failure): void {
    const path = kind === STEP.hideTo ? this.to : this.from;
    const cause = describeErrno(failure);
    this.pool.log.warn(`could not ${what} ${path} on ${branch.path} (${cause}): repair the disk and run mergerfs fsck`);
  }
}

/** A branch that is itself a pool does not tell: each of its copies of the directory has flags of its own. */
function mayBeAppendOnly(directory: BranchFile): boolean {
  const stat = directory.fstat();
  return failed(stat) || isAppendOnly(directory) || isInPool(stat);
}

/** Tells two files on one branch apart, in one word. A pool that is a branch numbers directories by their paths. */
export function fingerprint(stat: Stat): number {
  return stat.inoLow ^ stat.inoHigh ^ Math.imul(stat.birth, 31) ^ (stat.isDirectory ? stat.mtime ^ stat.mtimeNsec : 0);
}
