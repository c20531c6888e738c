/** What this kernel cannot give a pool. */
import { passthroughMode } from "../../cache/kernel.ts";
import type { Settings } from "../../config/settings.ts";
import type { PoolState } from "../tools/pool_state.ts";
import { type Finding, note, problem } from "./finding.ts";

function isBefore(major: number, minor: number): boolean {
  const [ownMajor, ownMinor] = Deno.osRelease().split(".").map((part) => parseInt(part));
  return ownMajor < major || (ownMajor === major && ownMinor < minor);
}

export function kernelFindings({ passthrough }: PoolState, settings: Settings): Finding[] {
  const linux = `Linux ${Deno.osRelease()}`;
  return [
    settings.cacheFiles === "off" && isBefore(6, 6) && problem(
      `On ${linux}, a shared mmap fails with cache.files=off, and databases and torrent clients need it.`,
      "Add cache.files=auto-full to the pool's options, or use Linux 6.6 or later.",
    ),
    passthrough === "off" && passthroughMode(settings) !== "off" && note(
      "Passthrough is off, so files are read more slowly than from their disks.",
      isBefore(6, 9)
        ? `It needs Linux 6.9 or later, and this is ${linux}.`
        : "Mount the pool with sudo, on a kernel that has CONFIG_FUSE_PASSTHROUGH.",
    ),
    settings.allowIdmap && isBefore(6, 12) &&
    note(`${linux} cannot make id-mapped mounts of the pool, which some containers use. That needs Linux 6.12.`),
  ].filter((finding) => finding !== false);
}
