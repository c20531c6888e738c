/** The text of `--help`. */

import { POLICY_NAMES } from "../config/settings.ts";
import { OPTION_GROUPS, optionsOfKind } from "../config/table.ts";
import type { Catalog, Command } from "./command.ts";
import { mount } from "./mount.ts";
import { entries, flagSynopsis, HELP_FLAG, OPTION_RULES, optionSynopsis } from "./wording.ts";

const WIDTH = 100;
const SECOND_COLUMN = 32;

function wrap(text: string, indent: number = 0): string {
  const lines: string[] = [];
  for (const word of text.replaceAll("`", "").split(" ")) {
    const last = lines.at(-1);
    if (last !== undefined && indent + last.length + word.length < WIDTH) lines[lines.length - 1] += ` ${word}`;
    else lines.push(word);
  }
  return lines.join(`\n${" ".repeat(indent)}`);
}

function table(title: string, rows: readonly (readonly [string, string])[]): string {
  const lines = rows.map(([term, meaning]) => {
    const left = `  ${term}  `;
    const start = left.length > SECOND_COLUMN ? `  ${term}\n${" ".repeat(SECOND_COLUMN)}` : left.padEnd(SECOND_COLUMN);
    return start + wrap(meaning, SECOND_COLUMN);
  });
  return [`${title}:`, ...lines].join("\n");
}

function introduction({ summary, description = [], flags }: Command): string[] {
  return [
    ...[summary, ...description].map((paragraph) => wrap(paragraph)),
    table("Flags", [...flags, HELP_FLAG].map((flag) => [flagSynopsis(flag), flag.help])),
  ];
}

/** The help of one command. `title` is how it was called. */
export function commandHelp(command: Command, title: string): string {
  return [`Usage: ${title} ${command.usage}`, ...introduction(command)].join("\n\n");
}

/** The help of `mergerfs` itself: mounting, the commands and the options. */
export function mainHelp({ commands }: Catalog): string {
  const groups = OPTION_GROUPS.filter(({ kind }) => kind === "current").map(({ title, options }) =>
    table(
      title,
      entries(options).map((option) => [
        optionSynopsis(option),
        option.initial ? `${option.summary} Default: ${option.initial}.` : option.summary,
      ]),
    )
  );
  return [
    `Usage: mergerfs ${mount.usage}\n       mergerfs COMMAND [--help] ...`,
    ...introduction(mount),
    table("Commands", commands.map(({ name, summary }) => [name, summary])),
    ...OPTION_RULES.map((paragraph) => wrap(paragraph)),
    ...groups,
    wrap(`Policies: ${POLICY_NAMES.join(", ")}.`),
    wrap(`Given to the kernel: ${optionsOfKind("kernel").map(({ name }) => name).join(", ")}.`),
    'Older spellings work too; "man mergerfs" lists them.',
  ].join("\n\n");
}
