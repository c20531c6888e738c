/** The man page, mergerfs(1). */

import type { Option } from "../config/option.ts";
import { POLICY_NAMES } from "../config/settings.ts";
import { OPTION_GROUPS, optionsOfKind } from "../config/table.ts";
import { COMPATIBLE_VERSION, VERSION } from "../config/version.ts";
import type { Catalog, Command } from "./command.ts";
import { mount } from "./mount.ts";
import {
  entries,
  flagSynopsis,
  HELP_FLAG,
  ignoredByOrigin,
  olderSpellings,
  OPTION_RULES,
  optionSynopsis,
} from "./wording.ts";

/** One line of text for roff. What is in backquotes comes out bold. */
function roff(text: string): string {
  const escaped = text.replaceAll("\\", "\\e").replaceAll("-", "\\-").replaceAll("'", "\\(aq")
    // A long list of choices has no space to break at.
    .replaceAll("|", "|\\:")
    .replace(/`([^`]*)`/g, "\\fB$1\\fR");
  return escaped.startsWith(".") ? `\\&${escaped}` : escaped;
}

function paragraphs(texts: readonly string[]): string[] {
  return texts.flatMap((text, index) => index === 0 ? [roff(text)] : [".PP", roff(text)]);
}

function item(term: string, meaning: string): string[] {
  return [".TP", roff(`\`${term}\``), roff(meaning)];
}

function code(names: readonly string[]): string {
  return `${names.map((name) => `\`${name}\``).join(", ")}.`;
}

function example(caption: string, ...lines: string[]): string[] {
  return [".PP", roff(caption), ".IP", ".EX", ...lines.map(roff), ".EE"];
}

function commandSection(title: string, { usage, summary, description = [], flags }: Command): string[] {
  return [
    `.SS "${roff(title)}"`,
    ...paragraphs([`\`${title}\` ${usage}`, summary, ...description]),
    ...flags.flatMap((flag) => item(flagSynopsis(flag), flag.help)),
  ];
}

function optionItem(option: Option): string[] {
  const initial = option.initial ? ` Default: \`${option.initial}\`.` : "";
  return item(optionSynopsis(option), `${option.summary}${initial}${option.fixed ? " Fixed once mounted." : ""}`);
}

function optionSections(): string[] {
  return [
    ...paragraphs([...OPTION_RULES, `A POLICY is one of ${code(POLICY_NAMES)}`]),
    ...OPTION_GROUPS.filter(({ kind }) => kind === "current")
      .flatMap(({ title, options }) => [`.SS "${title}"`, ...entries(options).flatMap(optionItem)]),
    '.SS "Given to the kernel"',
    roff(code(optionsOfKind("kernel").map(({ name }) => name))),
    '.SS "Older spellings"',
    ...olderSpellings().flatMap(([name, meaning]) => item(name, meaning)),
    '.SS "Accepted with no effect"',
    ...paragraphs(ignoredByOrigin().map(([origin, names]) => `${origin}: ${code(names)}`)),
  ];
}

/** Another name for a subcommand gets one line; a program of its own gets a section under its first name. */
function programSections({ commands, programs }: Catalog): string[] {
  return [...Map.groupBy(programs, ([, command]) => command)].flatMap(([command, named]) => {
    const [first, ...others] = named.map(([name]) => name);
    const own = commands.includes(command)
      ? [`.SS "${roff(first)}"`, roff(`The same as \`mergerfs ${command.name}\`.`)]
      : commandSection(first, command);
    return others.length === 0 ? own : [...own, ".PP", roff(`It is also called ${code(others)}`)];
  });
}

/** The page's roff source. */
export function manPage(catalog: Catalog): string {
  const { commands } = catalog;
  return [
    `.TH MERGERFS 1 "" "mergerfs\\-deno ${VERSION}" "User Commands"`,
    ".nh",
    ".ad l",
    ".SH NAME",
    "mergerfs \\- mount several directories as one",
    ".SH SYNOPSIS",
    roff(`\`mergerfs\` ${mount.usage}`),
    ...commands.flatMap(({ name, usage }) => [".br", roff(`\`mergerfs ${name}\` ${usage}`)]),
    ".SH DESCRIPTION",
    ...paragraphs([
      "`mergerfs` pools directories, called branches, into one tree. Each file lies whole on one branch, and " +
      "policies choose which. This is mergerfs-deno, an independent implementation that is compatible with " +
      `trapexit's mergerfs ${COMPATIBLE_VERSION}.`,
      ...mount.description ?? [],
    ]),
    ...[...mount.flags, HELP_FLAG].flatMap((flag) => item(flagSynopsis(flag), flag.help)),
    ".SH COMMANDS",
    roff(
      "A first argument that names a command means that command, unless the line has `-o` and two paths, which " +
        "makes it a mount. Write `./get` for a branch of that name.",
    ),
    ...commands.flatMap((command) => commandSection(`mergerfs ${command.name}`, command)),
    '.SH "OTHER NAMES"',
    ...programSections(catalog),
    ".SH OPTIONS",
    ...optionSections(),
    ".SH FILES",
    ...item(
      "MOUNTPOINT/.mergerfs",
      "The control file. It is never listed. Its extended attributes `user.mergerfs.OPTION` read and change options.",
    ),
    ...item("BRANCH/.mergerfs.branch", "Marks a branch as mounted, for `branches-mount-timeout`."),
    ...item("BRANCH/.mergerfs.branch_mounts_here", "Marks the bare mount point of a disk, which takes no file."),
    '.SH "EXIT STATUS"',
    "0 on success, 1 on failure, and 2 for a wrong command line.",
    ".SH EXAMPLES",
    "Pool every disk:",
    ".IP",
    ".EX",
    roff("mergerfs -o category.create=mfs '/mnt/disk*' /mnt/pool"),
    ".EE",
    ...example("The same in /etc/fstab:", "/mnt/disk* /mnt/pool fuse.mergerfs category.create=mfs 0 0"),
    ...example("Stop putting new files on one disk:", "mergerfs branch add /mnt/pool /mnt/disk1=NC"),
    '.SH "SEE ALSO"',
    roff("`mount`(8), `fstab`(5), `fusermount3`(1), `getfattr`(1)"),
    "",
  ].join("\n");
}
