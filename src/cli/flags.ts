/** Reading a command's arguments by its list of flags. */

import { parseArgs } from "@std/cli/parse-args";
import { quote } from "../config/error.ts";
import { suggestion } from "../config/suggest.ts";
import { type Flag, UsageError } from "./command.ts";

/** A command line, taken apart. Flags are asked for by their long names. */
export interface Arguments {
  /** What is not a flag, in order. */
  operands: string[];
  has(name: string): boolean;
  /** The last value that the flag was given. */
  value(name: string): string | undefined;
  /** Every value that it was given. */
  values(name: string): string[];
}

/** Goes before each value, so that `parseArgs` never sees an empty one. */
const VALUE_MARK = ":";

function unknownFlag(written: string, flags: readonly Flag[]): UsageError {
  return new UsageError(`unknown flag ${quote(written)}${suggestion(written, flags.map(({ name }) => `--${name}`))}`);
}

/** The flag's name for `parseArgs`, to which a leading `no-` and a dot mean something of their own. */
function keyOf(name: string): string {
  return `flag-${name.replaceAll(".", "_")}`;
}

function spelled(flag: Flag, written: string, value: string | undefined): string {
  if (flag.value === undefined && value !== undefined) throw new UsageError(`${written} takes no value`);
  if (flag.value !== undefined && value === undefined) throw new UsageError(`${written} needs a value: ${flag.value}`);
  if (value !== undefined && flag.choices?.includes(value) === false) {
    throw new UsageError(
      `bad value ${quote(value)} for ${written}${suggestion(value, flag.choices)}: it takes ${flag.choices.join(", ")}`,
    );
  }
  return `--${keyOf(flag.name)}=${VALUE_MARK}${value ?? ""}`;
}

/**
 * Rewrites every flag as `--name=value`, by getopt's rules. Left to itself, `parseArgs` reads `-oro` as three flags,
 * and takes a path called "true" for the value of the switch before it.
 */
function spellOut(flags: readonly Flag[], args: readonly string[]): string[] {
  const pending = [...args];
  const result: string[] = [];
  for (let arg; (arg = pending.shift()) !== undefined;) {
    if (arg === "--") return [...result, arg, ...pending];
    const [, written, rest] = /^(--[^=]*|-.)(.*)$/s.exec(arg) ?? [];
    if (written === undefined) {
      result.push(arg);
      continue;
    }
    const flag = flags.find(({ name, short }) => written === `--${name}` || (short && written === `-${short}`));
    if (!flag) throw unknownFlag(written, flags);
    const isLong = written.startsWith("--");
    const isBundle = !isLong && flag.value === undefined && rest !== "";
    if (isBundle) pending.unshift(`-${rest}`);
    const joined = rest === "" || isBundle ? undefined : rest.slice(isLong ? 1 : 0);
    result.push(spelled(flag, written, joined ?? (flag.value === undefined ? undefined : pending.shift())));
  }
  return result;
}

/** Takes a command line apart. Flags may stand anywhere before `--`, and be repeated. Throws a `UsageError`. */
export function parseFlags(flags: readonly Flag[], args: readonly string[]): Arguments {
  const keys = flags.map(({ name }) => keyOf(name));
  const parsed = parseArgs(spellOut(flags, args), { string: ["_", ...keys], collect: keys });
  const values = (name: string) =>
    ([parsed[keyOf(name)] ?? []].flat() as string[]).map((marked) => marked.slice(VALUE_MARK.length));
  return {
    operands: parsed._.map(String),
    has: (name) => values(name).length > 0,
    value: (name) => values(name).at(-1),
    values,
  };
}

/** Checks the number of operands against their names in the usage line. `most` may be `Infinity`. */
export function expectOperands(operands: readonly string[], required: readonly string[], most: number): void {
  if (operands.length < required.length) throw new UsageError(`${required[operands.length]} is missing`);
  if (operands.length > most) throw new UsageError(`unexpected argument ${quote(operands[most])}`);
}
