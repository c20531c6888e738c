/** The flags that the upkeep commands share, and readers for their values. */
import { encodeName } from "../../../ffi/bytes.ts";
import { commandLine } from "../../../ffi/process.ts";
import { quote } from "../../config/error.ts";
import { SIZE_SYNTAX, sizeOf } from "../../config/size.ts";
import type { Criteria } from "../../tools/selection.ts";
import { type Flag, UsageError } from "../command.ts";
import { type Arguments, expectOperands } from "../flags.ts";
import { onlyPool } from "../pool_operand.ts";

export const EXECUTE: Flag = { name: "execute", short: "e", help: "Do it. Without this, only the plan is printed." };
export const DRY_RUN: Flag = { name: "dry-run", short: "n", help: "Only print the plan, even with `--execute`." };
export const VERBOSE: Flag = { name: "verbose", short: "v", help: "List each file when executing too." };
export const JSON_FLAG: Flag = { name: "json", help: "Print JSON." };
export const INCLUDE: Flag = {
  name: "include",
  short: "I",
  value: "GLOB",
  help: "Take only what matches, or lies in a directory that does. A glob with a slash is for the whole path.",
};
export const EXCLUDE: Flag = { name: "exclude", short: "E", value: "GLOB", help: "Pass over what matches." };
export const WORK_FLAGS: readonly Flag[] = [INCLUDE, EXCLUDE, VERBOSE, DRY_RUN, EXECUTE];

/** What every command that works through a directory is told. */
export interface Request {
  readonly path: string;
  readonly criteria: Criteria;
  readonly execute: boolean;
  readonly dryRun: boolean;
  readonly verbose: boolean;
}

/** An argument with its own bytes. Deno has put U+FFFD in place of those that are not UTF-8. */
export function exact(argument: string): string {
  if (!argument.includes("\ufffd")) return argument;
  return commandLine().find((raw) => new TextDecoder().decode(encodeName(raw)) === argument) ?? argument;
}

/** `operands` has the names of those that the command takes. POOL may be left out, and DIRECTORY may not. */
export function requestOf(parsed: Arguments, operands: readonly string[] = ["POOL"]): Request {
  const given = parsed.operands.length === 0 && operands[0] === "POOL" ? [onlyPool()] : parsed.operands;
  expectOperands(given, operands, operands.length);
  const empty = given.indexOf("");
  if (empty >= 0) throw new UsageError(`${operands[empty]} is empty: name a directory`);
  return {
    path: given[0],
    criteria: {
      include: [parsed.values("include").map(exact), parsed.values("include-path").map(exact)],
      exclude: [...parsed.values("exclude"), ...parsed.values("exclude-path")].map(exact),
      forPaths: [...parsed.values("include-path"), ...parsed.values("exclude-path")].map(exact),
    },
    execute: parsed.has("execute") && !parsed.has("dry-run"),
    dryRun: parsed.has("dry-run"),
    verbose: parsed.has("verbose"),
  };
}

function read(parsed: Arguments, name: string, syntax: string, parse: (text: string) => unknown): number | undefined {
  const text = parsed.value(name);
  if (text === undefined) return undefined;
  const value = parse(text);
  if (typeof value === "number" && Number.isFinite(value)) return value;
  throw new UsageError(`bad value ${quote(text)} for --${name}: it takes ${syntax}`);
}

export function sizeFlag(parsed: Arguments, name: string): number | undefined {
  return read(parsed, name, SIZE_SYNTAX, sizeOf);
}

export function countFlag(parsed: Arguments, name: string): number | undefined {
  return read(parsed, name, "a whole number from 1 up", (text) => /^0*[1-9]\d*$/.test(text) && Number(text));
}

/** From 0 to 1. */
export function shareFlag(parsed: Arguments, name: string): number | undefined {
  const parse = (text: string): unknown =>
    /^\d*\.?\d+%?$/.test(text) && parseFloat(text) <= 100 && parseFloat(text) / 100;
  return read(parsed, name, "a percentage from 0 to 100", parse);
}

export function secondsFlag(parsed: Arguments, name: string): number | undefined {
  return read(parsed, name, "a number followed by s, m, h, d or w, such as 30d", (text) => {
    const [, number, unit] = /^(\d*\.?\d+)([smhdw])$/.exec(text) ?? [];
    return Number(number) * [1, 60, 3600, 86400, 604800]["smhdw".indexOf(unit)];
  });
}
