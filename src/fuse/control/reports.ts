/** The state of a pool, for `mergerfs status`. */
import { ETIMEDOUT, type Failure } from "../../../ffi/errno.ts";
import type { Branch } from "../../branches/branch.ts";
import { passthroughMode } from "../../cache/kernel.ts";
import { VERSION } from "../../config/version.ts";
import { admit } from "../../policies/placement.ts";
import type { Context } from "../context.ts";
import type { BranchReport, PoolReport, SpaceReport } from "../report.ts";
import { HEADER } from "../state/layout.ts";
import { ACTIVITY, PHASE, SLOT, slotAt } from "../state/slot.ts";

export function reportPool({ tables: { words }, pool, nodes, handles }: Context): PoolReport {
  const slots = Array.from({ length: words[HEADER.slotsUsed] }, (_, index) => slotAt(index));
  return {
    version: VERSION,
    pid: Deno.pid,
    supervisor: words[HEADER.supervisor],
    mountedAt: words[HEADER.mountedAt] >>> 0,
    restarts: words[HEADER.restarts],
    upgrades: words[HEADER.upgrades],
    moves: words[HEADER.moves] >>> 0,
    passthrough: words[HEADER.passthroughGranted] ? passthroughMode(pool.settings) : "off",
    passthroughFiles: words[HEADER.backings],
    nodes: nodes.records.count,
    handles: handles.records.count,
    workers: slots.filter((at) => words[at + SLOT.activity] !== ACTIVITY.vacant).map((at) =>
      words[at + SLOT.served] >>> 0
    ),
    branches: pool.branches.map(reportBranch),
  };
}

function reportBranch(branch: Branch): BranchReport {
  const { id, path, mode, health, mountPoint } = branch;
  const known = { id, path, mode, mountPoint, absent: branch.isStillAbsent(), errors: health.errors };
  if (health.stalled || health.slow) return { ...known, health: health.stalled ? "stalled" : "slow" };
  return { ...known, health: health.markedReadOnlyAt !== 0 ? "read-only" : "ok" };
}

export function reportSpace({ pool, slot }: Context, branch: Branch): SpaceReport | Failure {
  if (branch.health.slow || branch.health.stalled) return -ETIMEDOUT;
  slot.set(SLOT.phase, PHASE.urgent);
  if (branch.hasStopped()) branch.markReadOnly();
  const space = branch.space();
  if (typeof space === "number") return space;
  pool.spaces.clear();
  const verdict = admit(branch, pool.spaces);
  const { total, used, available, inodes, freeInodes } = space;
  return {
    total,
    used,
    available,
    inodes,
    freeInodes,
    disk: branch.disk(),
    refusal: typeof verdict === "string" ? verdict : null,
  };
}
