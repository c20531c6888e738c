/** Choosing the command that a command line means, and turning how it ends into an exit status. */

import { quote } from "../config/error.ts";
import { nearest, suggestion } from "../config/suggest.ts";
import { type Command, USAGE_STATUS, UsageError } from "./command.ts";
import { CATALOG } from "./commands.ts";
import { parseFlags } from "./flags.ts";
import { commandHelp, HELP_TOPICS, mainHelp, usageLine } from "./help.ts";
import { complain, inform } from "./messages.ts";
import { mount } from "./mount.ts";
import { OPTIONS_FLAG } from "./mount_line.ts";

const { commands, programs } = CATALOG;

interface Invocation {
  command: Command;
  /** How to call it again, for help and messages. */
  title: string;
  args: string[];
}

/** mount.fuse runs `mergerfs SPEC DIR -o OPTIONS`, and fstab's SPEC may well be a label such as "status". */
function isMountLine(args: readonly string[]): boolean {
  try {
    const parsed = parseFlags(mount.flags, args);
    return parsed.has(OPTIONS_FLAG.name) && parsed.operands.length >= 2;
  } catch (error) {
    if (error instanceof UsageError) return false;
    throw error;
  }
}

function choose(program: string, args: readonly string[]): Invocation {
  const called = programs.get(program);
  if (called) return { command: called, title: program, args: [...args] };
  const [first, ...rest] = args;
  const command = commands.find(({ name }) => name === first) ?? programs.get(first);
  const takesOptions = command?.flags.some(({ short }) => short === OPTIONS_FLAG.short);
  if (command && (takesOptions || !isMountLine(args))) return { command, title: `mergerfs ${first}`, args: rest };
  return { command: mount, title: "mergerfs", args: [...args] };
}

function asksForHelp(args: readonly string[]): boolean {
  const end = args.indexOf("--");
  return args.slice(0, end < 0 ? undefined : end).some((arg) => arg === "--help" || arg === "-h");
}

/** `mergerfs help TOPIC`. A word that is no topic gets the main help, which lists them. */
function explain(topic: string): number {
  const text = HELP_TOPICS.get(topic)?.();
  console.log("%s", text ?? mainHelp(CATALOG));
  const known = [...HELP_TOPICS.keys(), ...commands.map(({ name }) => name)];
  if (text === undefined) inform(`there is no help on ${quote(topic)}${suggestion(topic, known)}`);
  return 0;
}

/** Runs a command line and gives the exit status. `program` is the name that the executable was called by. */
export async function runCli(program: string, commandLine: readonly string[]): Promise<number> {
  const isHelp = commandLine[0] === "help" && !programs.has(program) && !isMountLine(commandLine);
  const { command, title, args } = choose(program, isHelp ? commandLine.slice(1) : commandLine);
  if (isHelp && command === mount && /^[^-]/.test(args[0] ?? "") && args[0] !== "help") return explain(args[0]);
  if (isHelp || asksForHelp(args)) {
    console.log("%s", command === mount ? mainHelp(CATALOG) : commandHelp(command, title));
    return 0;
  }
  try {
    return await command.run(args, CATALOG);
  } catch (error) {
    complain(error);
    // A mistyped command is taken for a branch, and fails as one.
    const meant = command === mount ? nearest(args[0] ?? "", commands.map(({ name }) => name)) : undefined;
    if (meant && /^\w[\w-]*$/.test(args[0]) && meant !== args[0]) inform(`did you mean "mergerfs ${meant}"?`);
    if (!(error instanceof UsageError)) return 1;
    console.error("%s", `${usageLine(command, title)}\nTry "${title} --help" for more.`);
    return USAGE_STATUS;
  }
}
