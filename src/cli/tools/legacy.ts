/** The upkeep commands under the names of mergerfs's own tools, with the flags that those document. */
import { readText } from "../../../ffi/io.ts";
import { BOOLEAN } from "../../config/value_types.ts";
import type { Sighting } from "../../tools/sighting.ts";
import type { Command, Flag } from "../command.ts";
import { type Arguments, parseFlags } from "../flags.ts";
import { warn } from "../messages.ts";
import { poolAround } from "../pool_operand.ts";
import { DRY_RUN, EXCLUDE, EXECUTE, INCLUDE, requestOf, VERBOSE, WORK_FLAGS } from "./arguments.ts";
import { runBalance } from "./balance.ts";
import { chooser } from "./choosing.ts";
import { LIMITS, runConsolidate } from "./consolidate.ts";
import { ctl } from "./ctl.ts";
import { runDedup } from "./dedup.ts";
import { DUP_FLAGS, runDup } from "./dup.ts";
import { runFsck } from "./fsck.ts";
import { runMktrash, USER } from "./mktrash.ts";

const RANKINGS = ["newest", "oldest", "largest", "smallest", "mergerfs"];
const IGNORING = ["same-size", "different-size", "same-time", "different-time", "same-hash", "different-hash"];
const PATH_FLAGS: readonly Flag[] = [
  { name: "include-path", short: "I", value: "GLOB", help: "Take only the paths that match." },
  { name: "exclude-path", short: "E", value: "GLOB", help: "Pass over the paths that match." },
];

function program(
  name: string,
  summary: string,
  flags: readonly Flag[],
  run: (parsed: Arguments) => number | Promise<number>,
): Command {
  return { name, summary, usage: "[FLAGS] DIRECTORY", flags, run: (args) => run(parseFlags(flags, args)) };
}

function olderDedup(parsed: Arguments): Promise<number> {
  const [wanted, quality] = parsed.value("ignore")?.split("-") ?? [];
  const measure = ({ stat }: Sighting): string =>
    quality === "size" ? `${stat.size}` : `${stat.mtime}.${stat.mtimeNsec}`;
  return runDedup(requestOf(parsed, ["DIRECTORY"]), {
    keep: chooser(parsed.value("dedup") ?? "mergerfs", parsed.has("strict")),
    // Only copies with the same hash are ever removed.
    ignores: (copies) =>
      quality === "hash"
        ? wanted === "same"
        : quality !== undefined && (new Set(copies.map(measure)).size === 1) === (wanted === "same"),
    quietly: quality === "hash",
  });
}

function olderFsck(): Command {
  const flags: Flag[] = [
    { name: "fix", short: "f", value: "WHICH", choices: ["manual", "newest", "nonroot"], help: "Repair at once." },
    { name: "size", short: "s", help: "Look only at copies of the same size." },
    { ...VERBOSE, help: "Has no effect: the copies are always listed." },
  ];
  return program("mergerfs.fsck", "`mergerfs fsck`, which repairs at once with `-f`.", flags, checkAndRepair);
}

function checkAndRepair(parsed: Arguments): Promise<number> {
  const fix = parsed.value("fix") === "none" ? undefined : parsed.value("fix");
  return runFsck(
    { ...requestOf(parsed, ["DIRECTORY"]), execute: fix !== undefined },
    { fix, compare: false, sameSizeOnly: parsed.has("size") },
  );
}

/** Whether fsck(8) is the caller, as it is at boot for an fstab line with a pass number. */
function isCalledByFsck(): boolean {
  return readText(`/proc/${Deno.ppid}/comm`)?.trim() === "fsck";
}

/** `fsck.mergerfs` has the flags of `mergerfs.fsck` and of mergerfs 2.42's tool, and passes over those of fsck(8). */
function newerFsck(older: Command): Command {
  const [fix, ...others] = older.flags;
  const fixes = [...fix.choices!, "largest", "none"];
  const flags: Flag[] = [
    { ...fix, choices: fixes },
    ...others,
    { name: "check-size", help: "Has no effect: sizes are always compared." },
    { name: "copy-file", help: "Has no effect but a warning: a copy with other contents is never overwritten." },
  ];
  return {
    name: "fsck.mergerfs",
    summary: "`mergerfs.fsck`. When fsck(8) runs it on anything but a mounted pool, it does nothing and succeeds.",
    usage: older.usage,
    flags,
    run(args: string[]): number | Promise<number> {
      // At boot the device is the list of branches.
      if (isCalledByFsck() && !args.some((arg) => !arg.startsWith("-") && poolAround(arg))) return 0;
      // -f before a path is fsck(8)'s "force".
      const isOurs = (arg: string, index: number): boolean =>
        arg === "-f" ? fixes.includes(args[index + 1]) : !/^-([apnyrTM]+|C\d*)$/.test(arg);
      const parsed = parseFlags(flags, withoutTruthValues(args.filter(isOurs)));
      if (parsed.has("copy-file")) warn("--copy-file repairs only owners and modes: no copy is ever overwritten");
      return checkAndRepair(parsed);
    },
  };
}

/** mergerfs 2.42 writes its two switches with a value: `--check-size true` or `--check-size=false`. */
function withoutTruthValues(args: readonly string[]): string[] {
  const pending = [...args];
  const result: string[] = [];
  for (let arg; (arg = pending.shift()) !== undefined;) {
    const [, name, joined] = /^(--check-size|--copy-file)(?:=(.*))?$/.exec(arg) ?? [];
    const isValued = name && joined === undefined && BOOLEAN.parse(pending[0] ?? "") !== undefined;
    const truth = name ? BOOLEAN.parse(joined ?? (isValued ? pending.shift()! : "true")) : undefined;
    if (truth !== false) result.push(truth ? name : arg);
  }
  return result;
}

export function legacyPrograms(): Command[] {
  const fsck = olderFsck();
  return [
    program("mergerfs.balance", "`mergerfs balance --execute`.", [
      { name: "percentage", short: "p", value: "PERCENT", help: "How far apart the used shares may be. Default: 2." },
      { ...INCLUDE, short: "i", help: "Take only the names that match." },
      { ...EXCLUDE, short: "e" },
      ...PATH_FLAGS,
      { name: "exclude-lt", short: "s", value: "SIZE", help: "Move no file that is smaller." },
      { name: "exclude-gt", short: "S", value: "SIZE", help: "Move no file that is larger." },
    ], (parsed) => {
      const request = { ...requestOf(parsed, ["DIRECTORY"]), execute: true, verbose: true };
      return runBalance(parsed, request, ["percentage", "exclude-lt", "exclude-gt"]);
    }),
    program(
      "mergerfs.consolidate",
      "`mergerfs consolidate --each`, by default for directories of up to 256 files and 16G.",
      [...LIMITS, ...PATH_FLAGS, VERBOSE, DRY_RUN, EXECUTE],
      (parsed) => runConsolidate(parsed, { each: true, maxFiles: 256, maxBytes: 16 * 1024 ** 3 }),
    ),
    ctl,
    program("mergerfs.dedup", "`mergerfs dedup`. Whatever the flags, only identical copies are removed.", [
      {
        name: "dedup",
        short: "d",
        value: "WHICH",
        choices: [...RANKINGS, "mostfreespace", "manual"],
        help: "Keep it.",
      },
      { name: "ignore", short: "i", value: "WHAT", choices: IGNORING, help: "Pass over such copies." },
      { name: "strict", short: "s", help: "Pass over copies that `-d` cannot tell apart." },
      ...WORK_FLAGS,
    ], olderDedup),
    program("mergerfs.dup", "`mergerfs dup`. Whatever the flags, no copy is overwritten.", [
      { name: "dup", short: "d", value: "WHICH", choices: RANKINGS, help: "The copy to go by. Default: newest." },
      ...DUP_FLAGS,
    ], (parsed) => runDup(parsed, parsed.value("dup") ?? "newest")),
    fsck,
    program(
      "mergerfs.mktrash",
      "`mergerfs mktrash --execute`.",
      [USER],
      (parsed) => runMktrash(parsed, { ...requestOf(parsed, ["DIRECTORY"]), execute: true }),
    ),
    newerFsck(fsck),
  ];
}
