/** How the arguments of a mount and its options share out the branches, the mount point and the pool's name. */

import { absolutePath } from "../branches/locate.ts";
import { straySpaces } from "../config/advice.ts";
import type { Assignment } from "../config/assignment.ts";
import { formatBranches, parseBranches } from "../config/branch_list.ts";
import { quote } from "../config/error.ts";
import { parseOptionString } from "../config/option_string.ts";
import type { Settings } from "../config/settings.ts";
import type { Flag } from "./command.ts";
import type { Arguments } from "./flags.ts";
import { warn } from "./messages.ts";

/** `-o`, which every command that describes a pool takes. */
export const OPTIONS_FLAG: Flag = {
  name: "options",
  short: "o",
  value: "OPTIONS",
  help: "Options with commas between them. May be given more than once; the last value of an option wins.",
};

/** The options of every `-o`, in order. */
export function optionsOf(args: Arguments): Assignment[] {
  return args.values(OPTIONS_FLAG.name).flatMap(parseOptionString);
}

/**
 * fstab's first field as it was written, given what mount(8) passes on. That turns a label into a path if something of
 * the name is in its working directory, as `/media` is at boot, and follows symlinks. So beside branches from the
 * options, one plain path is a label too: to take it for the branch would put the pool's files on the root filesystem.
 */
export function restoreLabel(settings: Settings, spec: string): string {
  const { branches } = settings;
  if (branches.length === 0 || !/^\/[^:*?[=]*$/.test(spec)) return spec;
  if (branches.length === 1 && branches[0].path === spec) return spec;
  const name = spec.slice(spec.lastIndexOf("/") + 1);
  if (absolutePath(name) !== spec) warn(`${quote(spec)} is taken for a label, since the options give the branches`);
  return name;
}

/** Warns of a space in a branch list. Unquoted, it ends the argument, and the last branch becomes the mount point. */
export function warnOfSpaces(settings: Settings, operands: readonly string[]): void {
  straySpaces(settings).forEach(warn);
  if (/(?<!\\):$/.test(operands.at(-2) ?? "")) {
    warn(
      `${quote(operands.at(-1)!)} is taken for the mount point: if it is a branch, take out the space after the colon`,
    );
  }
}

/** Puts the arguments in `settings`, over what the options said. `sources` may be empty, `mountpoint` undefined. */
export function applyOperands(settings: Settings, sources: readonly string[], mountpoint: string | undefined): void {
  settings.mountpoint = mountpoint ?? settings.mountpoint;
  if (sources.length === 0) return;
  // fstab's first field cannot be empty, so with the branches among the options it holds a label.
  if (settings.branches.length > 0 && sources.length === 1 && !sources[0].includes("/")) {
    settings.fsname ||= sources[0];
    return;
  }
  const named = sources.flatMap((source) => parseBranches(source.replace(/^mergerfs#/, "")));
  const [fromOptions, fromArguments] = [settings.branches, named].map(formatBranches);
  if (fromOptions !== "" && fromOptions !== fromArguments) {
    warn(`the branches are given twice: using the argument ${quote(fromArguments)}, not branches=${fromOptions}`);
  }
  settings.branches = named;
}
