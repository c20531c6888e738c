/** `scripts/task docs`: writes docs/options.md from the option table. */

import { entries, ignoredByOrigin, olderSpellings, OPTION_RULES } from "../src/cli/wording.ts";
import type { Option } from "../src/config/option.ts";
import { POLICY_NAMES } from "../src/config/settings.ts";
import { OPTION_GROUPS, optionsOfKind } from "../src/config/table.ts";
import { COMPATIBLE_VERSION } from "../src/config/version.ts";

/** Where the page lives. */
export const OPTIONS_PAGE: URL = new URL("../docs/options.md", import.meta.url);

/** The line width in deno.json. The page comes out as `deno fmt` would leave it, so that neither undoes the other. */
const WIDTH = 120;

function paragraph(text: string): string {
  const lines: string[] = [];
  for (const word of text.match(/(?:`[^`]*`|\S)+/g) ?? []) {
    if (lines.length > 0 && lines.at(-1)!.length + word.length < WIDTH) lines[lines.length - 1] += ` ${word}`;
    else lines.push(word);
  }
  return lines.join("\n");
}

function table(header: string[], rows: string[][]): string {
  const cells = [header, ...rows].map((row) => row.map((cell) => cell.replaceAll("|", "\\|")));
  const widths = header.map((_, column) => Math.max(...cells.map((row) => row[column].length)));
  cells.splice(1, 0, widths.map((width) => "-".repeat(width)));
  return cells.map((row) => `| ${row.map((cell, column) => cell.padEnd(widths[column])).join(" | ")} |`).join("\n");
}

function code(words: readonly string[]): string {
  return words.map((word) => `\`${word}\``).join(", ");
}

function optionRow({ name, value, initial, fixed, ours, summary }: Option): string[] {
  const takes = value.placeholder === value.choices?.join("|") ? code(value.choices) : code([value.placeholder]);
  return [code([name]) + (ours ? " †" : ""), takes, initial ? code([initial]) : "", fixed ? "" : "yes", summary];
}

/** The text of docs/options.md. */
export function optionsPage(): string {
  return [
    "# Options",
    "<!-- Written by `scripts/task docs` from src/config/table.ts. Edit that, not this. -->",
    paragraph(
      "Options go after `-o`, in the fourth field of fstab, or in a [config file](configuration.md). Those marked " +
        "_live_ can also be [changed on a mounted pool](runtime-control.md). They are those of mergerfs " +
        `${COMPATIBLE_VERSION}, with the same defaults, except where marked †. Any other name stops the mount, with ` +
        "a message that gives the nearest one.",
    ),
    "```sh\nmergerfs -o category.create=mfs,minfreespace=50G '/mnt/disk*' /mnt/pool\n```",
    ...OPTION_RULES.map(paragraph),
    paragraph(`A \`POLICY\` is one of ${code(POLICY_NAMES)}.`),
    ...OPTION_GROUPS.filter(({ kind }) => kind === "current").flatMap(({ title, options }) => [
      `## ${title}`,
      table(["option", "takes", "default", "live", "meaning"], entries(options).map(optionRow)),
    ]),
    "## Given to the kernel",
    "`mount -o remount` changes the flags among these.",
    table(["option", "meaning"], optionsOfKind("kernel").map(({ name, summary }) => [code([name]), summary])),
    "## Older spellings",
    table(["written", "means"], olderSpellings().map(([name, meaning]) => [code([name]), meaning])),
    "## Accepted with no effect",
    ...ignoredByOrigin().map(([origin, names]) => paragraph(`${origin}: ${code(names)}.`)),
  ].join("\n\n") + "\n";
}

if (import.meta.main) await Deno.writeTextFile(OPTIONS_PAGE, optionsPage());
