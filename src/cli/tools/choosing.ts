/** Showing the copies of a name, and letting the user choose among them. */
import { ALLPERMS } from "../../../ffi/constants.ts";
import type { Stat } from "../../../ffi/stat.ts";
import { type Chooser, preferring } from "../../tools/preference.ts";
import type { Sighting } from "../../tools/sighting.ts";
import { UsageError } from "../command.ts";
import { printable, say, table } from "./text.ts";

export function typeOf(stat: Stat): string {
  return stat.isFile ? "file" : stat.isDirectory ? "directory" : stat.isSymlink ? "symlink" : "special";
}

export function modeOf(stat: Stat): string {
  return (stat.mode & ALLPERMS).toString(8).padStart(4, "0");
}

/** In UTC, to the second. */
export function timeOf({ mtime }: Stat): string {
  return new Date(mtime * 1000).toJSON()?.replace(".000", "") ?? String(mtime);
}

/** A line for each copy, as `ls -ln` would have it, with a `note` at the end. */
export function copyLines(
  copies: readonly Sighting[],
  note: (copy: Sighting, index: number) => string,
  heads = false,
): string[] {
  const rows = copies.map((copy, index) => {
    const { branch, stat } = copy;
    const [owner, bytes] = [`${stat.uid >>> 0}:${stat.gid >>> 0}`, stat.isDirectory ? "-" : String(stat.size)];
    return ["", printable(branch.path), typeOf(stat), modeOf(stat), owner, bytes, timeOf(stat), note(copy, index)];
  });
  return table(heads ? [["", "BRANCH", "TYPE", "MODE", "OWNER", "SIZE", "MODIFIED"], ...rows] : rows, [5]);
}

/** `manual` asks at the terminal, and `mergerfs` is the older tools' word for the copy that is shown. */
export function chooser(name: string, strict = false): Chooser {
  if (name !== "manual") return preferring(name === "mergerfs" ? "shown" : name, strict);
  if (!Deno.stdin.isTerminal()) throw new UsageError("manual asks at a terminal, and there is none: choose a rule");
  return (copies) => {
    say(printable(copies[0].name), ...copyLines(copies, (_, index) => `[${index + 1}]`, true));
    return copies[Number(prompt("Which one? Enter leaves them all.")) - 1];
  };
}
