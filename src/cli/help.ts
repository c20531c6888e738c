/** The text of `--help` and of `mergerfs help`. */

import { findOption } from "../config/lookup.ts";
import { CATEGORIES } from "../config/settings.ts";
import { OPTION_GROUPS, optionsOfKind } from "../config/table.ts";
import type { Catalog, Command } from "./command.ts";
import { mount } from "./mount.ts";
import { CATEGORY_MEANINGS, POLICY_MEANINGS, POLICY_RULES } from "./policy_wording.ts";
import { POOL_RULE } from "./pool_operand.ts";
import { fold, USUAL_COLUMNS } from "./terminal.ts";
import { entries, flagSynopsis, HELP_FLAG, OPTION_RULES, optionSynopsis } from "./wording.ts";

/** A term that is wider gets a line of its own. */
const WIDEST_TERM = 26;

const EXAMPLES: readonly string[] = [
  "sudo mergerfs '/mnt/disk*' /mnt/pool    # pool every disk",
  "mergerfs status                         # is all well?",
  "mergerfs why /mnt/pool/tv/new.mkv       # where would this go?",
  "sudo mergerfs branch add /mnt/disk4     # add a disk",
  "sudo mergerfs drain /mnt/disk1 -e       # empty a disk",
];

function paragraph(text: string, lead: string = ""): string {
  return fold(lead, text.replaceAll("`", ""), USUAL_COLUMNS).join("\n");
}

/** A list of choices has no space to break at. */
function longTerm(term: string): string {
  return paragraph(term.replaceAll("|", "| "), "  ").replaceAll("| ", "|");
}

function table(title: string, rows: readonly (readonly [string, string])[]): string {
  const width = Math.max(0, ...rows.map(([term]) => term.length).filter((length) => length <= WIDEST_TERM));
  const lead = (term: string): string => `  ${term.padEnd(width)}  `;
  const lines = rows.map(([term, meaning]) =>
    term.length > width ? `${longTerm(term)}\n${paragraph(meaning, lead(""))}` : paragraph(meaning, lead(term))
  );
  return [`${title}:`, ...lines].join("\n");
}

function introduction({ summary, description = [], flags }: Command): string[] {
  return [
    ...[summary, ...description].map((text) => paragraph(text)),
    table("Flags", [...flags, HELP_FLAG].map((flag) => [flagSynopsis(flag), flag.help])),
  ];
}

/** `title` is how the command was called. */
export function usageLine({ usage }: Command, title: string): string {
  return paragraph(usage, `Usage: ${title} `).trimEnd();
}

/** The help of one command. */
export function commandHelp(command: Command, title: string): string {
  return [usageLine(command, title), ...introduction(command)].join("\n\n");
}

/** The help of `mergerfs` itself: mounting, and the commands. */
export function mainHelp({ commands }: Catalog): string {
  return [
    `${usageLine(mount, "mergerfs")}\n       mergerfs COMMAND ...`,
    ...introduction(mount),
    table("Commands", commands.map(({ name, summary }) => [name, summary])),
    POOL_RULE,
    ["Examples:", ...EXAMPLES].join("\n  "),
    'For more, run "mergerfs help COMMAND", "mergerfs help options" or\n"mergerfs help policies".',
  ].join("\n\n");
}

function optionsHelp(): string {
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
    ...OPTION_RULES.map((text) => paragraph(text)),
    ...groups,
    paragraph(`Given to the kernel: ${optionsOfKind("kernel").map(({ name }) => name).join(", ")}.`),
    paragraph('"mergerfs help policies" says what each POLICY does, and "man mergerfs" lists the older spellings.'),
  ].join("\n\n");
}

function policiesHelp(): string {
  const categories = (Object.keys(CATEGORY_MEANINGS) as (keyof typeof CATEGORIES)[]).map((name): [string, string] => [
    name,
    `${CATEGORY_MEANINGS[name]} Default: ${findOption(`category.${name}`)!.initial}. ` +
    `Functions: ${CATEGORIES[name].join(", ")}.`,
  ]);
  return [
    ...POLICY_RULES.map((text) => paragraph(text)),
    table("Categories", categories),
    table("Policies", Object.entries(POLICY_MEANINGS)),
    paragraph('"mergerfs why PATH" shows what a mounted pool would choose, and why.'),
  ].join("\n\n");
}

/** What `mergerfs help` explains besides the commands. */
export const HELP_TOPICS: ReadonlyMap<string, () => string> = new Map([
  ["options", optionsHelp],
  ["policies", policiesHelp],
]);
