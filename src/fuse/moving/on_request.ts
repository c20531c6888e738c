/** The daemon's half of a move that a command has prepared. */
import { EINVAL, ENOENT, EROFS, type Status } from "../../../ffi/errno.ts";
import { hasWriter } from "../../../ffi/lease.ts";
import { statOf } from "../../../ffi/stat.ts";
import type { Branch } from "../../branches/branch.ts";
import { PoolPath } from "../../branches/path.ts";
import { openQuietly } from "../../union/compare.ts";
import { Copy } from "../../union/copy.ts";
import { examine } from "../../union/locate.ts";
import type { Follow, Journal, Outcome } from "../../union/move/journal.ts";
import { Staging } from "../../union/move/staging.ts";
import type { Context } from "../context.ts";
import { OUTCOMES_FILE, type SwitchRequest } from "../report.ts";
import { keyOfStat } from "../state/node_record.ts";
import { moveFrozen, switchClaimed, whileFrozen } from "./job.ts";
import { handlesOn, isPassedThrough } from "./users.ts";

/** Takes a {@link SwitchRequest} as JSON. */
export function switchOnRequest(c: Context, text: string): Status {
  const request = parseRequest(text);
  if (!request) return -EINVAL;
  const branch = c.pool.branchAt(request.branch);
  const staging = branch ? Staging.visit(branch, request.job) : -ENOENT;
  if (typeof staging === "number") return staging;
  try {
    const journal = staging.journal();
    if (!journal) return -EINVAL;
    c.slot.changing();
    return staging.write(OUTCOMES_FILE, JSON.stringify(carryOut(c, staging, journal)));
  } finally {
    staging.close();
  }
}

function parseRequest(text: string): SwitchRequest | null {
  try {
    const { branch, job } = JSON.parse(text);
    return typeof branch === "string" && typeof job === "string" ? { branch, job } : null;
  } catch {
    return null;
  }
}

function carryOut(c: Context, staging: Staging, journal: Journal): Outcome[] {
  const { steps, startedAt } = journal;
  const prepared = steps.some(({ kind }) => kind !== "follow") ? switchClaimed(c, staging, journal, startedAt) : [];
  const outcomes = steps.map((step, i) => step.kind === "follow" ? follow(c, step, staging.branch) : prepared[i]);
  const moved = steps.filter(({ kind }, i) => (kind === "move" || kind === "follow") && outcomes[i] === "done");
  if (moved.length > 0) {
    const others = moved.length > 1 ? ` and ${moved.length - 1} more` : "";
    c.pool.log.info(`moved ${moved[0].names[0]}${others} from ${moved[0].from} to ${staging.branch.path}, on request`);
  }
  return outcomes;
}

function follow(c: Context, { from, names }: Follow, to: Branch): Outcome {
  const { pool } = c;
  const branch = pool.branchAt(from);
  if (!branch || branch === to) return "changed";
  if (!branch.isWritable()) return -EROFS;
  const path = PoolPath.of(names[0]);
  const mark = pool.opened.mark;
  try {
    const seen = examine(pool, branch, path);
    // A server that died may have finished it.
    if (seen === -ENOENT) return pool.repeating && typeof examine(pool, to, path) !== "number" ? "done" : "changed";
    if (typeof seen === "number") return seen;
    if (seen.stat.isDirectory) return "changed";
    return whileFrozen(c, keyOfStat(seen.stat), () => {
      const stat = statOf(seen.fd);
      if (typeof stat === "number") return stat;
      if (c.locked(() => isPassedThrough(c, handlesOn(c, stat)))) return "busy";
      // The switch would find a writer outside the pool too, but only after the whole file had been copied.
      const isOurs = c.locked(() => handlesOn(c, stat).some((handle) => c.handles.writes(handle)));
      if (!isOurs && stat.isFile && hasWriter(pool.opened.own(openQuietly(seen.fd)))) return "busy";
      return moveFrozen(c, new Copy(branch, seen.fd, stat), to, () => [...names]);
    });
  } finally {
    pool.opened.closeFrom(mark);
  }
}
