/** Whether the next boot will bring a pool back as it is now, after its disks. */
import { expandBranches } from "../../branches/expand.ts";
import { isWithin } from "../../branches/locate.ts";
import { currentMounts } from "../../branches/mounts.ts";
import { generator } from "../generator.ts";
import { type ConfiguredMount, configuredMounts } from "../systemd/mounts.ts";
import { orderingUnits } from "../systemd/ordering.ts";
import { type ConfiguredPool, configuredPools } from "../systemd/pools.ts";
import type { PoolState } from "../tools/pool_state.ts";
import { printable, shellWord } from "../tools/text.ts";
import { isEmpty } from "./directories.ts";
import { type Finding, note, problem, sentence } from "./finding.ts";

const SYSTEMD_MARK = "/run/systemd/system";
const GENERATOR_DIRECTORIES = ["/etc", "/usr/local/lib", "/usr/lib", "/lib"]
  .map((prefix) => `${prefix}/systemd/system-generators`);

/** What fstab and systemd's units say. */
export interface BootPlan {
  readonly mounts: readonly ConfiguredMount[];
  readonly pools: readonly ConfiguredPool[];
  /** Why some pool's configuration could not be read. */
  readonly errors: readonly string[];
}

export async function readBootPlan(): Promise<BootPlan> {
  const mounts = configuredMounts();
  const errors: string[] = [];
  return { mounts, pools: await configuredPools(mounts, (message) => errors.push(message)), errors };
}

export function mountpointOf({ settings }: ConfiguredPool): string {
  return currentMounts().resolve(settings.mountpoint);
}

function exists(path: string): boolean {
  try {
    Deno.statSync(path);
    return true;
  } catch {
    return false;
  }
}

function diskFinding(point: string, pool: ConfiguredPool, { mounts }: BootPlan): Finding | null {
  const { mount } = pool;
  const disk = mounts.find(({ target }) => target === point);
  const name = printable(point);
  if (!disk) {
    if (mount?.after.some((unit) => unit.endsWith(".service"))) return null;
    return problem(
      `${name} is not in /etc/fstab, so the pool does not wait for it at boot.`,
      "Give the disk a line there. If a service mounts it, add x-systemd.after=NAME.service to the pool's options.",
    );
  }
  if (mount?.after.some((each) => each === disk.unit || isWithin(each, point))) return null;
  if (disk.options.split(",").includes("noauto") && !disk.options.includes("x-systemd.automount")) {
    return problem(`${name} has noauto, so it is not mounted at boot.`, "Take noauto out of its line in /etc/fstab.");
  }
  if (!exists(SYSTEMD_MARK)) {
    if (!mount || mounts.indexOf(disk) < mounts.indexOf(mount)) return null;
    return problem(
      `${name} comes after the pool in /etc/fstab, so it is mounted too late.`,
      "Put the pool's line last.",
    );
  }
  if (GENERATOR_DIRECTORIES.some((directory) => exists(`${directory}/${generator.name}`))) return null;
  return problem(
    `systemd does not wait for ${name} before it mounts the pool, since ${generator.name} is not installed.`,
    "Install the package, or run: sudo mergerfs install",
  );
}

function waitFindings({ branches, mountpoint }: PoolState, pool: ConfiguredPool, plan: BootPlan): Finding[] {
  if (pool.settings.branchesMountTimeout > 0) return [];
  // What holds the mount point is there before the pool in any case.
  const points = new Set(branches.map(({ mountPoint = "/" }) => mountPoint).filter((at) => !isWithin(mountpoint, at)));
  const late: Finding[] = [];
  if (exists(SYSTEMD_MARK)) orderingUnits([pool], plan.mounts, (message) => late.push(problem(sentence(message))));
  return [...[...points].flatMap((point) => diskFinding(point, pool, plan) ?? []), ...late];
}

/** Whether a path is an empty directory on the filesystem around the pool, whose branches have disks of their own. */
function lacksDisk(path: string, { branches, mountpoint }: PoolState): boolean {
  const table = currentMounts();
  const isHost = (point = "/"): boolean => isWithin(mountpoint, point);
  return isHost(table.holding(table.resolve(path))?.point) && !branches.every(({ mountPoint }) => isHost(mountPoint)) &&
    isEmpty(path);
}

function listFindings(state: PoolState, { settings, mount }: ConfiguredPool): Finding[] {
  const { branches, mountpoint } = state;
  const place = mount ? "its line in /etc/fstab" : "its file in /etc/mergerfs";
  const serving = branches.map(({ path }) => path);
  const planned = expandBranches(settings.branches, mountpoint, () => {}).map(({ path }) => path);
  const diskless = (path: string): Finding => {
    const isNamed = settings.branches.some((spec) => spec.path === path);
    return problem(
      `${printable(path)} has no disk mounted on it, but will be in the pool after the next boot.`,
      "If a disk belongs there, give it a line in /etc/fstab and mount it. If the disk is gone, " +
        (isNamed ? `take the branch out of ${place}.` : `remove the directory: sudo rmdir ${shellWord(path)}`),
    );
  };
  return [
    ...serving.filter((path) => !planned.includes(path)).map((path) =>
      problem(`${printable(path)} will not be in the pool after the next boot.`, `Add the branch to ${place}.`)
    ),
    ...planned.filter((path) => !serving.includes(path)).map((path) =>
      lacksDisk(path, state) ? diskless(path) : problem(
        `${printable(path)} is not in the pool now, but will be after the next boot.`,
        `Take it out of ${place}, or add it now: mergerfs branch add ${shellWord(mountpoint)} ${shellWord(path)}`,
      )
    ),
  ];
}

/** Expanding a glob looks at the branches, so that is left out unless all of them `answer`. */
export function bootFindings(state: PoolState, plan: BootPlan, answer: boolean): Finding[] {
  const pool = plan.pools.find((each) => mountpointOf(each) === state.mountpoint);
  if (pool) return [...waitFindings(state, pool, plan), ...answer ? listFindings(state, pool) : []];
  if (plan.mounts.some(({ target }) => target === state.mountpoint)) return [];
  return [note("The pool is in neither /etc/fstab nor /etc/mergerfs, so it is not mounted at boot.")];
}
