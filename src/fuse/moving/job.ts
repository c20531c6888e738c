/** What the daemon's own moves and the commands' have in common. */
import { type CString, cString } from "../../../ffi/bytes.ts";
import type { Failure } from "../../../ffi/errno.ts";
import type { Branch } from "../../branches/branch.ts";
import type { Copy } from "../../union/copy.ts";
import { nameOf } from "../../union/move/directories.ts";
import type { Journal, Outcome, Step } from "../../union/move/journal.ts";
import { Staging } from "../../union/move/staging.ts";
import { switchFiles } from "../../union/move/switch.ts";
import type { Context } from "../context.ts";
import { HEADER } from "../state/layout.ts";
import { Name } from "../state/links.ts";
import { SLOT } from "../state/slot.ts";
import { OpenFiles } from "./users.ts";

/** Carries out sealed steps with everybody kept off their names. `copiedSince` is as for `OpenFiles`. */
export function switchClaimed(
  c: Context,
  staging: Staging,
  journal: Journal,
  copiedSince: number | null,
  onlyBegun = false,
): Outcome[] {
  const { steps } = journal;
  const scratch = new Name(c.tables.words[HEADER.seed]);
  const hashOf = (name: CString): number => scratch.set(name, 0, name.length - 1).hash;
  const names = steps.flatMap((step) => step.names).map(nameOf);
  const taken = names.map(({ last }) => hashOf(last));
  const directories = new Set(names.map(({ directory }) => directory));
  const above = [...directories].flatMap((directory) => directory.split("/").filter(Boolean));
  const used = [...taken, ...above.map((name) => hashOf(cString(name)))];
  c.locked(() => c.claims.claimSwitch(taken, used));
  const outcomes = switchFiles(c.pool, staging, journal, new OpenFiles(c, copiedSince), onlyBegun);
  c.pool.forgetPaths();
  c.locked(() => {
    c.claims.release();
    c.tables.add(HEADER.moves, steps.filter(({ kind }, i) => kind === "move" && outcomes[i] === "done").length);
  });
  return outcomes;
}

/** Runs `work` with a job of the daemon's own on a branch. The slot names it, so that a crash does not lose it. */
export function withJob<T>(c: Context, branch: Branch, work: (staging: Staging) => T): T | Failure {
  c.slot.set(SLOT.moveJob, Math.random() * 2 ** 31);
  c.slot.set(SLOT.moveBranch, branch.id + 1);
  const staging = Staging.begin(branch, jobName(c));
  c.slot.callingNothing();
  try {
    return typeof staging === "number" ? staging : work(staging);
  } finally {
    c.tables.abandonChange();
    if (typeof staging !== "number") staging.discard();
    c.slot.set(SLOT.moveBranch, 0);
  }
}

/** Before a request is served again: finishes the switch that the dead server had begun, or drops its copy. */
export function resumeJob(c: Context): void {
  const branchId = c.slot.get(SLOT.moveBranch) - 1;
  if (branchId < 0) return;
  const staging = Staging.visit(c.pool.branchById(branchId), jobName(c));
  if (typeof staging !== "number") {
    const journal = staging.journal();
    if (journal) switchClaimed(c, staging, journal, null, true);
    staging.discard();
  }
  c.slot.set(SLOT.moveBranch, 0);
  c.locked(() => c.claims.thaw());
}

/** Runs `work` with every change to a file held back. */
export function whileFrozen<T>(c: Context, key: number, work: () => T): T {
  c.slot.changing();
  c.pool.caller.useDaemon();
  c.locked(() => c.claims.freeze(key));
  try {
    return work();
  } finally {
    c.tables.abandonChange();
    c.locked(() => c.claims.thaw());
  }
}

/** Copies a frozen file into a job of its own on `to`, and switches. `namesNow` is asked again if a rename came between. */
export function moveFrozen(c: Context, source: Copy, to: Branch, namesNow: () => string[]): Outcome {
  return withJob(c, to, (staging) => {
    const staged = staging.add(source);
    if (typeof staged === "number") return staged;
    for (let names = namesNow();;) {
      if (names.length === 0) return "changed";
      const steps: Step[] = [{ kind: "move", from: source.branch.path, names, ...staged }];
      const outcome = staging.seal(steps) || switchClaimed(c, staging, staging.journalOf(steps), null)[0];
      const before = names;
      if (outcome !== "changed" || staging.isKept || String(names = namesNow()) === String(before)) return outcome;
    }
  });
}

function jobName(c: Context): string {
  return `daemon-${c.tables.words[HEADER.seed] >>> 0}-${c.slot.index}-${c.slot.get(SLOT.moveJob)}`;
}
