/** The kinds of value that options take: how each is read, written and described. */

import { formatBranches, parseBranches } from "./branch_list.ts";
import { type BranchSpec, POLICY_NAMES, type PolicyName, type ReaddirMode } from "./settings.ts";
import { SIZE_SYNTAX, sizeOf } from "./size.ts";

/** What help, messages and completions need to know about a value. */
export interface ValueSyntax {
  /** Stands for the value in a synopsis: `SIZE`. */
  placeholder: string;
  /** Finishes the sentence "it takes ...". */
  takes: string;
  /** Words to offer in completions, and to suggest after a typing mistake. */
  choices?: readonly string[];
  /** What the option's name means when it stands alone. Without this, a value is required. */
  bare?: string;
}

/** A syntax with its reader and writer. `parse` gives undefined for a bad value, or throws when it can say more. */
export interface ValueType<T> extends ValueSyntax {
  parse(text: string): T | undefined;
  format(value: T): string;
}

const INT_MAX = 2 ** 31 - 1;

function listed(words: readonly string[]): string {
  return `${words.slice(0, -1).join(", ")} or ${words.at(-1)}`;
}

function truthOf(text: string): boolean | undefined {
  if (/^(true|yes|on|1)$/i.test(text)) return true;
  return /^(false|no|off|0)$/i.test(text) ? false : undefined;
}

/** True or false, in any of the usual spellings. */
export const BOOLEAN: ValueType<boolean> = {
  placeholder: "BOOL",
  takes: "true or false (also yes/no, on/off, 1/0)",
  choices: ["true", "false"],
  bare: "true",
  parse: truthOf,
  format: String,
};

/** One word of a list, in any case. `off` names the word that `false` and its other spellings stand for. */
export function oneOf<const T extends string>(choices: readonly T[], off?: NoInfer<T>): ValueType<T> {
  return {
    placeholder: choices.join("|"),
    takes: listed(choices),
    choices,
    parse: (text) =>
      choices.find((choice) => choice.toLowerCase() === text.toLowerCase().replaceAll("_", "-")) ??
        (truthOf(text) === false ? off : undefined),
    format: String,
  };
}

/** A whole number within bounds. */
export function integer(least: number, most: number = INT_MAX): ValueType<number> {
  return {
    placeholder: "N",
    takes: least === -INT_MAX ? "a whole number" : `a whole number from ${least} to ${most}`,
    parse(text: string): number | undefined {
      // Adding 0 turns -0, which JSON cannot hold, into 0.
      const value = /^[+-]?\d+$/.test(text) ? Number(text) + 0 : NaN;
      return value >= least && value <= most ? value : undefined;
    },
    format: String,
  };
}

/** A whole number of either sign. */
export const SIGNED: ValueType<number> = integer(-INT_MAX);

/** A time in seconds, fractions included. */
export const SECONDS: ValueType<number> = {
  placeholder: "SECONDS",
  takes: "a number of seconds, 0 or more, such as 30 or 0.5",
  parse: (text) => /^\d+(\.\d{1,6})?$/.test(text) && Number(text) < 2 ** 32 ? Number(text) : undefined,
  format: String,
};

/** Seconds, for the caches that were once only on or off. */
export const SECONDS_OR_BOOLEAN: ValueType<number> = {
  ...SECONDS,
  takes: `${SECONDS.takes}, or true for one second`,
  bare: "true",
  parse(text: string): number | undefined {
    const truth = truthOf(text);
    return truth === undefined ? SECONDS.parse(text) : Number(truth);
  },
};

/** Seconds, or -1, whose meaning is the option's to say. */
export const SECONDS_OR_MINUS_ONE: ValueType<number> = {
  ...SECONDS,
  parse: (text) => text === "-1" ? -1 : SECONDS.parse(text),
};

/** Seconds, where -1 and true stand for ever, and false for no time. */
export const SECONDS_OR_FOREVER: ValueType<number> = {
  ...SECONDS,
  takes: `${SECONDS.takes}, or -1 for ever`,
  parse(text: string): number | undefined {
    const truth = truthOf(text);
    return SECONDS_OR_MINUS_ONE.parse(text) ?? (truth === undefined ? undefined : truth ? -1 : 0);
  },
};

/** A size. It is written in plain bytes, since scripts do arithmetic on it. */
export const SIZE: ValueType<number> = { placeholder: "SIZE", takes: SIZE_SYNTAX, parse: sizeOf, format: String };

const PAGE_BYTES = 4096;
const MOST_PAGES_ACCEPTED = 65535;
const MOST_PAGES_USED = 4096;

/** A number of pages, or a size that is rounded up to pages. */
export const PAGES: ValueType<number> = {
  placeholder: "PAGES|SIZE",
  takes: `a number of 4 KiB pages from 1 to ${MOST_PAGES_ACCEPTED}, or a size such as 1M`,
  parse(text: string): number | undefined {
    const pages = /^\d+$/.test(text) ? Number(text) : Math.ceil((sizeOf(text) ?? 0) / PAGE_BYTES);
    return pages >= 1 && pages <= MOST_PAGES_ACCEPTED ? Math.min(pages, MOST_PAGES_USED) : undefined;
  },
  format: String,
};

/** A policy's name. */
export const POLICY: ValueType<PolicyName> = {
  ...oneOf(POLICY_NAMES),
  placeholder: "POLICY",
  takes: `a policy: ${listed(POLICY_NAMES)}`,
};

/** A policy, or a boolean where true stands for `usual`. */
export function policyOrBoolean(usual: PolicyName): ValueType<PolicyName | false> {
  return {
    placeholder: "POLICY|BOOL",
    takes: `true, false or ${POLICY.takes}`,
    choices: ["true", "false", ...POLICY_NAMES],
    bare: "true",
    parse: (text) => POLICY.parse(text) ?? (truthOf(text) && usual),
    format: String,
  };
}

const READDIR_KIND = oneOf(["seq", "cosr", "cor"]);

/** How listings are read: `seq`, `cosr[:N[:M]]` or `cor[:N[:M]]`. */
export const READDIR: ValueType<ReaddirMode> = {
  placeholder: "seq|cosr[:N[:M]]|cor[:N[:M]]",
  takes: "seq, cosr or cor; the last two may be followed by :THREADS or :THREADS:DEPTH",
  choices: READDIR_KIND.choices,
  parse(text: string): ReaddirMode | undefined {
    const [kindText, ...numbers] = text.split(":");
    const kind = READDIR_KIND.parse(kindText);
    const threads = SIGNED.parse(numbers[0] ?? "0");
    const queueDepth = integer(0).parse(numbers[1] ?? "0");
    if (kind === undefined || threads === undefined || queueDepth === undefined) return undefined;
    return numbers.length <= (kind === "seq" ? 0 : 2) ? { kind, threads, queueDepth } : undefined;
  },
  format: ({ kind, threads, queueDepth }) => `${kind}:${threads}:${queueDepth}`.replace(/(:0)+$/, ""),
};

/** Any one line of text. */
export function text(placeholder: string): ValueType<string> {
  return {
    placeholder,
    takes: "text with no control character",
    parse: (value) => /\p{Cc}/u.test(value) ? undefined : value,
    format: String,
  };
}

/** A file's absolute path, or nothing. The readers resolve a relative one first; a mounted pool has no directory to. */
export const FILE: ValueType<string> = {
  placeholder: "FILE",
  takes: "a file's absolute path",
  parse: (value) => value === "" || value.startsWith("/") ? value : undefined,
  format: String,
};

/** A directory's path. */
export const DIRECTORY: ValueType<string> = {
  placeholder: "DIRECTORY",
  takes: "a directory's path",
  parse: String,
  format: String,
};

/** Names with `|` between them. */
export const NAMES: ValueType<string[]> = {
  placeholder: "NAME|...",
  takes: "process names with | between them",
  parse: (value) => value.split("|").map((name) => name.trim()).filter((name) => name !== ""),
  format: (names) => names.join("|"),
};

/** A branch list. */
export const BRANCHES: ValueType<BranchSpec[]> = {
  placeholder: "BRANCHES",
  takes: "PATH[=MODE[,MINFREESPACE]] for each branch, with colons between them",
  parse: parseBranches,
  format: formatBranches,
};

/** Permission bits in octal. */
export const OCTAL_MODE: ValueType<number> = {
  placeholder: "OCTAL",
  takes: "an octal mask from 000 to 777",
  parse: (value) => /^0*[0-7]{1,3}$/.test(value) ? parseInt(value, 8) : undefined,
  format: (mode) => mode.toString(8).padStart(3, "0"),
};

/** A user's or a group's number. The highest 32-bit value is the kernel's "nobody in particular". */
export const ID: ValueType<number> = { ...integer(0, 2 ** 32 - 2), placeholder: "ID", takes: "a numeric id" };

/** A value that may be left unset, which is written as nothing. */
export function optional<T>(type: ValueType<T>): ValueType<T | null> {
  return {
    ...type,
    parse: (value) => value === "" ? null : type.parse(value),
    format: (value) => value === null ? "" : type.format(value),
  };
}

/** Like {@link optional}, and -1 is unset too, as mergerfs writes it. */
export function optionalNumber(type: ValueType<number>): ValueType<number | null> {
  const { parse, ...rest } = optional(type);
  return { ...rest, parse: (value) => value === "-1" ? null : parse(value) };
}
