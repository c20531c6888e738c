import { describeErrno } from "../../../ffi/errno.ts";
import { type Finding, fsck as checkPool } from "../../tools/fsck.ts";
import { Selection } from "../../tools/selection.ts";
import type { Command } from "../command.ts";
import { parseFlags } from "../flags.ts";
import { EXCLUDE, EXECUTE, INCLUDE, type Request, requestOf } from "./arguments.ts";
import { chooser, copyLines } from "./choosing.ts";
import { Connection } from "./connection.ts";
import { Progress } from "./progress.ts";
import { count, paint, print, printable } from "./text.ts";

export const FIXES: readonly string[] = ["newest", "oldest", "nonroot", "shown", "manual"];

function describe(finding: Finding): string[] {
  if (finding.kind === "unreadable") {
    return [`${printable(finding.branch.path + finding.name)}: cannot be checked: ${describeErrno(finding.failure)}`];
  }
  const { outcome } = finding;
  const end = outcome === undefined
    ? ""
    : `: ${outcome === 0 ? paint("green", "repaired") : paint("red", `cannot repair: ${describeErrno(outcome)}`)}`;
  if (finding.kind === "leftover") return [`${printable(finding.branch.path + finding.name)}: left by a move${end}`];
  const { copies, differences, model } = finding;
  return [
    `${printable(copies[0].name)}: copies differ in ${differences.join(", ")}${end}`,
    ...copyLines(copies, (copy) => copy === model ? "<- the others get this owner and mode" : ""),
  ];
}

export async function runFsck(
  request: Request,
  rules: { fix?: string; compare: boolean; sameSizeOnly: boolean },
): Promise<number> {
  const fix = rules.fix === undefined ? undefined : chooser(rules.fix);
  const { connection, under } = Connection.toTree(request.path, request.execute);
  const progress = new Progress(null, "Checking: ");
  let [names, problems, repaired, repairable] = [0, 0, 0, 0];
  await checkPool(connection.pool, {
    ...rules,
    under,
    fix,
    selection: new Selection(connection.pool.settings, request.criteria),
    execute: request.execute,
    switcher: connection.switcher,
    found(finding: Finding): void {
      problems++;
      if (finding.kind !== "unreadable" && finding.outcome === 0) repaired++;
      if (finding.kind === "leftover" || (finding.kind === "copies" && finding.model)) repairable++;
      progress.clear();
      print(...describe(finding));
    },
    advanced(bytes: number): void {
      names++;
      progress.advance(1, bytes);
    },
  });
  progress.clear();
  const end = repairable === 0
    ? "."
    : request.execute
    ? `, ${repaired} repaired.`
    : `. --execute repairs ${repairable}.`;
  print(`Checked ${count(names, "name")}: ${problems > 0 ? count(problems, "problem") : "no problem"}${end}`);
  return problems > repaired ? 1 : 0;
}

/** `mergerfs fsck POOL` */
export const fsck: Command = {
  name: "fsck",
  summary: "Find copies of a name that disagree, and what interrupted moves have left.",
  usage: "[--compare] [--fix WHICH] [-e] POOL",
  description: [
    "Reports copies that differ in type, owner, mode or size. `--execute` clears up after moves, and makes the " +
    "repairs that `--fix` plans. Copies with different contents are never changed. POOL may be a directory in the pool.",
  ],
  flags: [
    { name: "compare", help: "Read the copies, and compare them byte for byte." },
    { name: "fix", value: "WHICH", choices: FIXES, help: "Give all copies the owner and mode of this one." },
    INCLUDE,
    EXCLUDE,
    EXECUTE,
  ],
  run(args: string[]): Promise<number> {
    const parsed = parseFlags(fsck.flags, args);
    return runFsck(requestOf(parsed), {
      fix: parsed.value("fix"),
      compare: parsed.has("compare"),
      sameSizeOnly: false,
    });
  },
};
