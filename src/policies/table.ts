/** Every policy: a set of candidates, and a way to pick among them. */
import type { Space } from "../../ffi/stat.ts";
import type { PolicyName } from "../config/settings.ts";

/** A branch that a policy may pick. A pick reads only the fields that it needs, and some cost a system call. */
export interface Candidate {
  /** Null if the branch does not say. */
  readonly space: Space | null;
  /** The path's mtime there, in whole seconds and in nanoseconds. */
  readonly mtime: number;
  readonly mtimeNsec: number;
}

/** Takes at least one candidate, in the order of the branches. */
export type Pick = <T extends Candidate>(candidates: T[]) => T[];

export interface Policy {
  /** Where a new name may go. For a name that exists, the candidates are always its copies. */
  readonly among: "any branch" | "existing path" | "most shared path" | "no branch";
  readonly pick: Pick;
}

type Measure = (candidate: Candidate) => number;

const freeBytes: Measure = ({ space }) => space?.available ?? 0;
const usedBytes: Measure = ({ space }) => space?.used ?? Infinity;
const usedShare: Measure = ({ space }) => space && space.total > 0 ? space.used / (space.used + space.available) : 1;

/** A search under this pick stops at the first candidate, and leaves the other disks asleep. */
export const first: Pick = (candidates) => candidates.length === 1 ? candidates : [candidates[0]];
const every: Pick = (candidates) => candidates;
const random: Pick = (candidates) => [candidates[Math.floor(Math.random() * candidates.length)]];
const latest = best((a, b) => a.mtime - b.mtime || a.mtimeNsec - b.mtimeNsec);
const mostFree = laterOnATie(greatest(freeBytes));
const leastFree = laterOnATie(least(freeBytes));

/** The earlier branch wins a tie. */
function best(compare: (a: Candidate, b: Candidate) => number): Pick {
  return (candidates) => [candidates.reduce((leader, next) => compare(next, leader) > 0 ? next : leader)];
}

function greatest(measure: Measure): Pick {
  return best((a, b) => measure(a) - measure(b));
}

function least(measure: Measure): Pick {
  return best((a, b) => measure(b) - measure(a));
}

/** As in mergerfs, so that files land where they did. */
function laterOnATie(pick: Pick): Pick {
  return (candidates) => pick(candidates.toReversed());
}

/** Picks nothing when every weight is 0. */
function weighted(measure: Measure): Pick {
  return (candidates) => {
    let total = 0;
    let chosen = -1;
    for (let i = 0; i < candidates.length; i++) {
      const weight = measure(candidates[i]);
      total += weight;
      if (Math.random() * total < weight) chosen = i;
    }
    return chosen < 0 ? [] : [candidates[chosen]];
  };
}

export const POLICIES: Record<PolicyName, Policy> = {
  ff: { among: "any branch", pick: first },
  epff: { among: "existing path", pick: first },
  all: { among: "any branch", pick: every },
  epall: { among: "existing path", pick: every },
  mfs: { among: "any branch", pick: mostFree },
  epmfs: { among: "existing path", pick: mostFree },
  mspmfs: { among: "most shared path", pick: mostFree },
  lfs: { among: "any branch", pick: leastFree },
  eplfs: { among: "existing path", pick: leastFree },
  msplfs: { among: "most shared path", pick: leastFree },
  lus: { among: "any branch", pick: least(usedBytes) },
  eplus: { among: "existing path", pick: least(usedBytes) },
  msplus: { among: "most shared path", pick: least(usedBytes) },
  lup: { among: "any branch", pick: least(usedShare) },
  rand: { among: "any branch", pick: random },
  eprand: { among: "existing path", pick: random },
  pfrd: { among: "any branch", pick: weighted(freeBytes) },
  eppfrd: { among: "existing path", pick: weighted(freeBytes) },
  msppfrd: { among: "most shared path", pick: weighted(freeBytes) },
  newest: { among: "existing path", pick: latest },
  erofs: { among: "no branch", pick: first },
};

/** Whether a policy keeps files with the directories that they are in. */
export function preservesPaths({ among }: Policy): boolean {
  return among === "existing path" || among === "most shared path";
}

/** Picks among the copies of a name that exists, where a full disk is no reason to pick none. */
export function pickCopies<T extends Candidate>(policy: Policy, copies: T[]): T[] {
  if (copies.length <= 1) return copies;
  const picked = policy.pick(copies);
  return picked.length > 0 ? picked : first(copies);
}
