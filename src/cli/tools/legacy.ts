/** The upkeep commands under the names of mergerfs's own tools, with the flags that those document. */
import type { Sighting } from "../../tools/walk.ts";
import type { Command, Flag } from "../command.ts";
import { type Arguments, parseFlags } from "../flags.ts";
import { EXCLUDE, EXECUTE, INCLUDE, requestOf, VERBOSE, WORK_FLAGS } from "./arguments.ts";
import { runBalance } from "./balance.ts";
import { chooser } from "./choosing.ts";
import { poolAround } from "./connection.ts";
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
  return program("mergerfs.fsck", "`mergerfs fsck`, which repairs at once with `-f`.", flags, (parsed) =>
    runFsck(
      { ...requestOf(parsed, ["DIRECTORY"]), execute: parsed.has("fix") },
      { fix: parsed.value("fix"), compare: false, sameSizeOnly: parsed.has("size") },
    ));
}

/** fsck(8) runs it at boot for an fstab line with a pass number, with the branches as the device and its own flags. */
function bootFsck(older: Command): Command {
  return {
    ...older,
    name: "fsck.mergerfs",
    summary: "`mergerfs.fsck` on a mounted pool. On anything else, as at boot, it does nothing and succeeds.",
    run(args: string[]): number | Promise<number> {
      const paths = args.filter((arg) => !arg.startsWith("-"));
      if (paths.length > 0 && !paths.some(poolAround)) return 0;
      // -f before a path is fsck(8)'s "force".
      const isOurs = (arg: string, index: number): boolean =>
        arg === "-f" ? older.flags[0].choices!.includes(args[index + 1]) : !/^-([apnyrTM]+|C\d*)$/.test(arg);
      return older.run(args.filter(isOurs));
    },
  };
}

/** Made when they are asked for, since every worker of the daemon loads this module. */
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
      [...LIMITS, ...PATH_FLAGS, VERBOSE, EXECUTE],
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
    program("mergerfs.mktrash", "`mergerfs mktrash --execute`.", [USER], (parsed) => runMktrash(parsed, true)),
    bootFsck(fsck),
  ];
}
