/** `mergerfs doctor` and `mergerfs.collect-info`. */
import { absolutePath } from "../branches/locate.ts";
import { quote } from "../config/error.ts";
import type { Command } from "./command.ts";
import { findPool } from "./control_file.ts";
import { readBootPlan } from "./doctor/boot.ts";
import { type Diagnosis, examine, knownPools } from "./doctor/examine.ts";
import { report } from "./doctor/report.ts";
import { expectOperands, parseFlags } from "./flags.ts";
import { poolAround } from "./pool_operand.ts";
import { fold, terminalWidth } from "./terminal.ts";
import { count, paint, print, printable, say } from "./tools/text.ts";

const LABEL_WIDTH = 12;
const REPORT_NAME = "mergerfs.info.txt";

function problemsIn({ findings }: Diagnosis): number {
  return findings.filter(({ kind }) => kind === "problem").length;
}

function describe(diagnoses: readonly Diagnosis[], width: number, colour: typeof paint): string[] {
  const item = (label: string, text: string): string[] => fold(`  ${label.padEnd(LABEL_WIDTH)}`, text, width);
  return diagnoses.flatMap((diagnosis, index) => {
    const problems = problemsIn(diagnosis);
    const verdict = problems > 0 ? colour("red", count(problems, "problem")) : colour("green", "no problem found");
    return [
      ...index > 0 ? [""] : [],
      `${colour("bold", printable(diagnosis.subject))}: ${verdict}`,
      ...diagnosis.findings.flatMap(({ kind, cause, action }) => [
        "",
        ...item(kind, cause),
        ...action ? item("what to do", action) : [],
      ]),
    ];
  });
}

/** Examines the pool that the operands name, or every pool. */
async function consult(operands: readonly string[]): Promise<{ diagnoses: Diagnosis[]; report(): Promise<string[]> }> {
  expectOperands(operands, [], 1);
  const plan = await readBootPlan();
  const known = knownPools(plan);
  const pools = operands.length === 0
    ? known
    : operands.map((path) => known.find((pool) => pool === absolutePath(path)) ?? poolAround(path) ?? findPool(path));
  const diagnoses = await examine(pools, plan);
  return { diagnoses, report: () => report(pools, plan, describe(diagnoses, Infinity, (_, text) => text)) };
}

/** `mergerfs doctor [--report] [POOL]` */
export const doctor: Command = {
  name: "doctor",
  summary: "Check how a pool is set up, and say what to change.",
  usage: "[--report] [POOL]",
  description: [
    "Looks for disks that are not mounted or that the boot does not wait for, branches that overlap, a " +
    "`minfreespace` that leaves no branch, directories whose copies differ in owner or mode, and what this kernel " +
    "lacks. Without POOL it checks every pool. It changes nothing, and its exit status is 1 if it finds a problem.",
  ],
  flags: [{ name: "report", help: "Print all that a bug report needs. The exit status is then 0." }],
  async run(args: string[]): Promise<number> {
    const { operands, has } = parseFlags(doctor.flags, args);
    const { diagnoses, report } = await consult(operands);
    print(...has("report") ? await report() : describe(diagnoses, terminalWidth(), paint));
    return !has("report") && diagnoses.some(problemsIn) ? 1 : 0;
  },
};

/** The directory is everybody's, so whatever has the name is removed, and never written through. */
function writePrivately(path: string, text: string): void {
  try {
    Deno.removeSync(path);
  } catch {
    // If it is still there, making the file fails.
  }
  try {
    Deno.writeTextFileSync(path, text, { createNew: true, mode: 0o600 });
  } catch (error) {
    const reason = (error as Error).message.split(" (os error")[0];
    throw new Error(`cannot write ${quote(path)} (${reason}). To print the report: mergerfs doctor --report`);
  }
}

/** `mergerfs.collect-info [POOL]` */
export const collectInfo: Command = {
  name: "mergerfs.collect-info",
  summary: `Write what \`mergerfs doctor --report\` prints to /tmp/${REPORT_NAME}.`,
  usage: "[POOL]",
  description: ["`TMPDIR` names another directory. Only the user who ran it can read the file."],
  flags: [],
  async run(args: string[]): Promise<number> {
    const { report } = await consult(parseFlags([], args).operands);
    const path = `${Deno.env.get("TMPDIR") || "/tmp"}/${REPORT_NAME}`;
    writePrivately(path, (await report()).join("\n"));
    say(`Wrote ${printable(path)}. Read it before you send it: the log in it may have the names of your files.`);
    return 0;
  },
};
