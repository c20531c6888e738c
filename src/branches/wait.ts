/** `branches-mount-timeout`: waiting, before the pool is mounted, for the disks under its branches. */

import { failed } from "../../ffi/errno.ts";
import { readAttribute } from "../../ffi/xattr.ts";
import { ConfigError, quote } from "../config/error.ts";
import type { Settings } from "../config/settings.ts";
import { expandBranches, type Warn } from "./expand.ts";

const POLL_MILLISECONDS = 100;

function deviceOf(path: string): number | undefined {
  try {
    return Deno.statSync(path).dev;
  } catch {
    return undefined;
  }
}

function isMarked(path: string, marker: "branch" | "branch_mounts_here"): boolean {
  return !failed(readAttribute(path, `user.mergerfs.${marker}`)) ||
    deviceOf(`${path}/.mergerfs.${marker}`) !== undefined;
}

/** Whether a branch's own filesystem is there. Markers decide; without one, it must not be on `hostDevice`. */
export function isMounted(path: string, hostDevice: number | undefined): boolean {
  const device = deviceOf(path);
  if (device === undefined) return false;
  return isMarked(path, "branch") || (!isMarked(path, "branch_mounts_here") && device !== hostDevice);
}

/** Starts `mount BRANCH` and leaves it: it fails for a path that fstab lacks, and the wait shows if it worked. */
function tryMounting(path: string): void {
  // mount(8) runs its helpers with no PATH.
  const program = Deno.env.get("PATH") ? "mount" : "/bin/mount";
  try {
    new Deno.Command(program, { args: [path], stdin: "null", stdout: "null", stderr: "null" }).spawn().unref();
  } catch {
    // There is no mount(8) here. Something else may still mount the branch.
  }
}

/**
 * Returns once every branch is mounted, or the time is up. `settings` has the branches as written, since a glob may
 * only match when its disk has come. `host` is a directory on the filesystem that holds the mount point. At the end of
 * the time, it warns or throws a `ConfigError`, as `branches-mount-timeout-fail` says.
 */
export async function waitForBranches(settings: Settings, host: string, warn: Warn): Promise<void> {
  const { branches, mountpoint, branchesMountTimeout: seconds } = settings;
  if (seconds === 0) return;
  const deadline = performance.now() + seconds * 1000;
  const hostDevice = deviceOf(host);
  const tried = new Set<string>();
  for (;;) {
    const absent = branches.flatMap((written) => {
      const paths = expandBranches([written], mountpoint, () => {}).map(({ path }) => path);
      const unmounted = paths.filter((path) => !isMounted(path, hostDevice));
      for (const path of unmounted.filter((path) => !tried.has(path))) {
        tried.add(path);
        tryMounting(path);
      }
      return paths.length === 0 && written.path !== mountpoint ? [written.path] : unmounted;
    });
    if (absent.length === 0) return;
    if (performance.now() >= deadline) {
      const late = `not mounted after ${seconds} s (branches-mount-timeout): ${absent.map(quote).join(", ")}`;
      const remedy = "a branch that is a plain directory needs a file named .mergerfs.branch in it";
      if (settings.branchesMountTimeoutFail) throw new ConfigError(`${late}; check the disks, and note that ${remedy}`);
      return warn(`${late}; going on without waiting longer (${remedy})`);
    }
    await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
  }
}
