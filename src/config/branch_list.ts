/** The text form of a branch list: `/a=RW:/b=NC,20G:/mnt/disk*`. */

import { ConfigError, quote } from "./error.ts";
import type { BranchMode, BranchSpec } from "./settings.ts";
import { formatSize, SIZE_SYNTAX, sizeOf } from "./size.ts";

const MODES: readonly BranchMode[] = ["RW", "NC", "RO"];

function parseBranch(entry: string): BranchSpec {
  const equals = entry.lastIndexOf("=");
  // An "=" with a slash after it is part of a directory's name.
  if (equals < 0 || entry.includes("/", equals)) return { path: entry, mode: "RW", minFreeSpace: null };

  const path = entry.slice(0, equals);
  if (path === "") throw new ConfigError(`branch ${quote(entry)} has no path: write PATH[=MODE[,MINFREESPACE]]`);
  const [modeText, ...rest] = entry.slice(equals + 1).split(",");
  const mode = MODES.find((known) => known === modeText.trim().toUpperCase());
  if (!mode) {
    throw new ConfigError(
      `bad mode ${quote(modeText)} for branch ${quote(path)}: it takes RW, NC or RO ` +
        `(if the "=" is part of the directory's name, add "=RW")`,
    );
  }
  if (rest.length === 0) return { path, mode, minFreeSpace: null };

  const sizeText = rest.join(",");
  const minFreeSpace = sizeOf(sizeText.trim());
  if (minFreeSpace === undefined) {
    throw new ConfigError(`bad minfreespace ${quote(sizeText)} for branch ${quote(path)}: it takes ${SIZE_SYNTAX}`);
  }
  return { path, mode, minFreeSpace };
}

/** Reads a list. Empty entries are skipped, and `\:` is a colon in a name. Throws a `ConfigError`. */
export function parseBranches(text: string): BranchSpec[] {
  if (text.includes("\0")) throw new ConfigError("a branch's path cannot hold a NUL character");
  return text.split(/(?<!\\):/).filter((entry) => entry !== "").map((entry) =>
    parseBranch(entry.replaceAll("\\:", ":"))
  );
}

/** A path as it must be written in a list. */
export function escapeBranchPath(path: string): string {
  return path.replaceAll(":", "\\:");
}

/** Writes a list as the control file shows it, with every mode spelled out. */
export function formatBranches(branches: readonly BranchSpec[]): string {
  return branches.map(({ path, mode, minFreeSpace }) =>
    `${escapeBranchPath(path)}=${mode}${minFreeSpace === null ? "" : `,${formatSize(minFreeSpace)}`}`
  ).join(":");
}
