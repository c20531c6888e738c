/** Phrases about flags and options that help, the man page and the reference page share. Backquotes mark code. */

import type { Option } from "../config/option.ts";
import { optionsOfKind } from "../config/table.ts";
import type { Flag } from "./command.ts";

/** Every command takes it. */
export const HELP_FLAG: Flag = { name: "help", short: "h", help: "Show help." };

/** The rules that hold for every option. */
export const OPTION_RULES: readonly string[] = [
  "Options apply in order, and the last one wins. Names take dashes or underscores alike, in any case. A size is in " +
  "bytes, or ends in `K`, `M`, `G` or `T` (powers of 1024). A boolean is `true` or `false`, `yes` or `no`, `on` or " +
  "`off`, `1` or `0`, and a bare name means true. After `-o`, write a comma in a value as `\\,`, or put the value in " +
  "double quotes.",
];

/** `-o, --options OPTIONS` */
export function flagSynopsis({ name, short, value, choices }: Flag): string {
  return `${short ? `-${short}, ` : ""}--${name}${value ? ` ${choices?.join("|") ?? value}` : ""}`;
}

/** `minfreespace=SIZE` */
export function optionSynopsis({ name, value }: Option): string {
  return `${name}=${value.placeholder}`;
}

/** The options of a group that get an entry. A category's functions are listed in the category's own. */
export function entries(options: readonly Option[]): Option[] {
  return options.filter((option) => !options.some(({ members }) => members?.includes(option)));
}

/** Each older spelling, with what it means. */
export function olderSpellings(): [name: string, meaning: string][] {
  const renamed = optionsOfKind("current").flatMap(({ name, aliases = [] }) =>
    aliases.map((alias): [string, string] => [alias, `\`${name}\``])
  );
  return [...renamed, ...optionsOfKind("older").map(({ name, summary }): [string, string] => [name, summary])];
}

/** The options that have no effect, gathered by where they come from. */
export function ignoredByOrigin(): [origin: string, names: string[]][] {
  const origins = Map.groupBy(optionsOfKind("ignored"), ({ summary }) => summary);
  return [...origins].map(([origin, options]) => [origin, options.map(({ name }) => name)]);
}
