/** Likely mistakes that show only when the branches are looked at. */

import { cString } from "../../ffi/bytes.ts";
import { failed } from "../../ffi/errno.ts";
import { spaceAt } from "../../ffi/stat.ts";
import { quote } from "../config/error.ts";
import type { BranchSpec, Settings } from "../config/settings.ts";
import { formatSize } from "../config/size.ts";
import { aliasesAmong, poolsSharing } from "./aliases.ts";
import { type BranchId, Health, HEALTH_WORDS } from "./health.ts";
import { Presence } from "./presence.ts";

function unmounted(paths: readonly string[]): string[] {
  const words = new Int32Array(HEALTH_WORDS);
  return paths.flatMap((path, id) => {
    const presence = new Presence(path, new Health(words, id as BranchId), () => {});
    if (!presence.look()) return [];
    return `branch ${quote(path)} is left out until a disk is mounted on ${quote(presence.mountPoint)}, as ` +
      "/etc/fstab says: mount it, or take its line out if the branch is a plain directory";
  });
}

function allFull({ branches, minFreeSpace }: Settings): string[] {
  const hasRoom = branches.filter(({ mode }) => mode === "RW").flatMap((branch) => {
    const space = spaceAt(cString(branch.path));
    return failed(space) ? [] : [space.available >= (branch.minFreeSpace ?? minFreeSpace)];
  });
  if (hasRoom.length === 0 || hasRoom.includes(true)) return [];
  return [
    `every branch has less free space than minfreespace (${formatSize(minFreeSpace)}, or its own), so nothing new ` +
    "can be made: lower minfreespace",
  ];
}

/** One sentence for each likely mistake in an expanded branch list. */
export function branchMistakes(settings: Settings): string[] {
  const paths = settings.branches.map(({ path }) => path);
  return [...aliasesAmong(paths), ...unmounted(paths), ...allFull(settings)];
}

/** What to warn of when the pool on `mountpoint` gets `branches` in place of `serving`. No branch is waited for. */
export async function joiningMistakes(
  branches: readonly BranchSpec[],
  mountpoint: string,
  serving: readonly BranchSpec[] = [],
): Promise<string[]> {
  const paths = branches.map(({ path }) => path);
  const kept = paths.filter((path) => serving.some((branch) => branch.path === path));
  const added = paths.filter((path) => !kept.includes(path));
  return [...aliasesAmong(added, kept), ...unmounted(added), ...await poolsSharing(added, mountpoint)];
}
