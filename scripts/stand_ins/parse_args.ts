/**
 * Stands in for `@std/cli/parse-args` where JSR cannot be reached. The real module is a port of minimist, so only
 * `collect` and `negatable` need adapting. Nothing may be added here that the real module lacks.
 *
 * @module
 */
import minimist from "minimist";

/** Parsed flags by name, with the positional arguments under `_`. */
// deno-lint-ignore no-explicit-any -- the real module infers each flag's type from the options.
export type Args = { _: (string | number)[]; "--"?: string[] } & Record<string, any>;

/** The options of {@link parseArgs}. */
export interface ParseOptions {
  /** Puts what follows `--` under that key and not under `_`. */
  "--"?: boolean;
  alias?: Record<string, string | readonly string[]>;
  boolean?: boolean | string | readonly string[];
  string?: string | readonly string[];
  /** Flags that gather every value in an array. Any other flag keeps its last value. */
  collect?: string | readonly string[];
  /** Flags that `--no-NAME` sets to false. */
  negatable?: string | readonly string[];
  default?: Record<string, unknown>;
  /** Treats everything after the first positional argument as positional. */
  stopEarly?: boolean;
  /** Called for each argument that the options do not name, with no `key` for a positional one. False drops it. */
  unknown?: (arg: string, key?: string, value?: unknown) => unknown;
}

/** Parses command-line arguments. */
export function parseArgs(args: readonly string[], options: ParseOptions = {}): Args {
  const collected = withAliases(options.collect, options);
  const negatable = withAliases(options.negatable, options);
  // minimist negates any flag that begins with "no-", so the others pass through it under a disguise.
  const disguised = args.map((arg) => arg.startsWith("--no-") && !negatable.has(arg.slice(5)) ? disguise(arg) : arg);
  const parsed: Args = minimist(disguised, {
    ...options,
    boolean: typeof options.boolean === "boolean" ? options.boolean : declare(options.boolean),
    string: declare(options.string),
    unknown: (arg: string) => options.unknown?.(reveal(arg), ...keyAndValue(reveal(arg))) !== false,
  });

  const result: Args = { _: [] };
  for (const key of collected) result[key] = [];
  for (const [key, value] of Object.entries(parsed)) {
    const values = [value].flat().map((each) => typeof each === "string" ? reveal(each) : each);
    result[reveal(key)] = key === "_" || key === "--" || collected.has(key) ? values : values.at(-1);
  }
  return result;
}

/** No real argument can hold a NUL. */
const disguise = (text: string): string => text.replace(/^(--)?no-/, "$1\0no-");
const reveal = (text: string): string => text.replace("\0", "");
const list = (names: string | readonly string[] = []): string[] => [names].flat();
const declare = (names?: string | readonly string[]): string[] => list(names).map(disguise);

function withAliases(names: string | readonly string[] | undefined, options: ParseOptions): Set<string> {
  const groups = Object.entries(options.alias ?? {}).map(([name, others]) => [name, ...list(others)]);
  return new Set(list(names).flatMap((name) => groups.find((group) => group.includes(name)) ?? name));
}

function keyAndValue(arg: string): [key?: string, value?: unknown] {
  const match = /^--?([^=]+)(?:=(.*))?$/s.exec(arg);
  return match ? [match[1], match[2] ?? true] : [];
}
