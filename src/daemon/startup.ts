/** What is said and set right once, when a pool is mounted. */
import { passthroughMode } from "../cache/kernel.ts";
import { formatBranches } from "../config/branch_list.ts";
import type { Settings } from "../config/settings.ts";
import { VERSION } from "../config/version.ts";
import type { Agreement } from "../fuse/init.ts";
import type { Users } from "../move/participants.ts";
import { settleAbandoned } from "../move/recovery.ts";
import { switchFiles } from "../move/switch.ts";
import { admit } from "../policies/placement.ts";
import { type Log, Pool, standAlone } from "../union/pool.ts";

type Warn = (message: string) => void;

const NOBODY: Users = { objection: () => null, redirect: () => false };

export function announce(settings: Settings, { lacking, passthrough }: Agreement, log: Log, warn: Warn): void {
  log.info(`version ${VERSION} serves ${formatBranches(settings.branches)} on ${settings.mountpoint}`);
  if (lacking.length > 0) log.info(`this kernel cannot give ${lacking.join(", ")}`);
  const asked = settings.passthrough;
  if (asked === "auto" || asked === "off") return;
  if (passthroughMode(settings) === "off") {
    warn(`passthrough.io=${asked} is off, as it cannot be had with ${settings.nullrw ? "nullrw" : "cache.writeback"}`);
  } else if (!passthrough) {
    warn(`passthrough.io=${asked} is off, as it needs root and Linux 6.9 or later`);
  } else if (asked !== "ro" && settings.moveOnEnospc !== false) {
    warn(`with passthrough.io=${asked} the kernel does the writing, so moveonenospc cannot move those files`);
  }
}

/** Finishes the moves that a power cut left half done, and warns if no branch would take a file. */
export function surveyBranches(settings: Settings, log: Log, warn: Warn): void {
  const pool = new Pool(settings, standAlone(log));
  if (settings.kernelOptions.includes("ro")) return;
  settleAbandoned(pool, (staging, journal) => switchFiles(pool, staging, journal, NOBODY, true), warn);
  const verdicts = pool.branches.map((branch) => admit(branch, pool.spaces));
  if (verdicts.includes("under minfreespace") && verdicts.every((verdict) => typeof verdict === "string")) {
    warn("no branch has minfreespace free, so every new file will get ENOSPC: lower it with -o minfreespace=SIZE");
  }
}
