/** Likely mistakes that show only when the branches are looked at. */

import { cString } from "../../ffi/bytes.ts";
import { spaceAt } from "../../ffi/stat.ts";
import { quote } from "../config/error.ts";
import type { Settings } from "../config/settings.ts";
import { formatSize } from "../config/size.ts";
import { isWithin, locate } from "./locate.ts";

function nested({ branches, mountpoint }: Settings): string[] {
  const located = branches.map(({ path }) => ({ path, real: locate(path, mountpoint).real }));
  return located.flatMap((inner) => {
    const outer = located.find((other) => other !== inner && isWithin(inner.real, other.real));
    return outer ? [`branch ${quote(inner.path)} is inside branch ${quote(outer.path)}, so its files show twice`] : [];
  });
}

function allFull({ branches, minFreeSpace }: Settings): string[] {
  const hasRoom = branches.filter(({ mode }) => mode === "RW").flatMap((branch) => {
    const space = spaceAt(cString(branch.path));
    return typeof space === "number" ? [] : [space.available >= (branch.minFreeSpace ?? minFreeSpace)];
  });
  if (hasRoom.length === 0 || hasRoom.includes(true)) return [];
  return [
    `every branch has less free space than minfreespace (${formatSize(minFreeSpace)}, or its own), so nothing new ` +
    "can be made: lower minfreespace",
  ];
}

/** One sentence for each likely mistake in an expanded branch list. */
export function branchMistakes(settings: Settings): string[] {
  return [...nested(settings), ...allFull(settings)];
}
