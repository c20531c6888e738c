/** Shell patterns as text: `*`, `?`, `[a-z]`, `{a,b}` and backslash. Nothing here touches a filesystem. */

import { ConfigError, quote } from "../config/error.ts";

const MOST_ALTERNATIVES = 4096;

const NAMED_CLASSES: Record<string, string> = {
  alnum: "a-zA-Z0-9",
  alpha: "a-zA-Z",
  digit: "0-9",
  lower: "a-z",
  upper: "A-Z",
  xdigit: "0-9a-fA-F",
};

/** A `*`, or a test for one character. */
type Token = "*" | ((character: string) => boolean);

/** Whether a pattern has a wildcard that no backslash protects. */
export function hasWildcard(pattern: string): boolean {
  return /[*?]|\[[^[]+\]/s.test(pattern.replace(/\\./gs, "_"));
}

/** The name that a pattern with no wildcard stands for. Other backslashes stay, as in systemd's `my\x2ddisk`. */
export function unescapeGlob(pattern: string): string {
  return pattern.replace(/\\([*?[\]{},\\])/g, "$1");
}

/** A pattern that matches exactly this name. */
export function escapeGlob(name: string): string {
  return name.replace(/[*?[\]{}\\]/g, "\\$&");
}

/** The text before, the choices in, and the text after the first braces to close that hold a comma. */
function firstChoice(pattern: string): [string, string[], string] | undefined {
  const open: number[][] = [];
  for (let at = 0; at < pattern.length; at++) {
    if (pattern[at] === "\\") at++;
    else if (pattern[at] === "{") open.push([at]);
    else if (pattern[at] === ",") open.at(-1)?.push(at);
    else if (pattern[at] === "}") {
      const marks = open.pop() ?? [];
      if (marks.length < 2) continue;
      const choices = marks.map((mark, i) => pattern.slice(mark + 1, marks[i + 1] ?? at));
      return [pattern.slice(0, marks[0]), choices, pattern.slice(at + 1)];
    }
  }
  return undefined;
}

/** Spells out braces, in the order written: `/{a,b}/x` gives `/a/x` and `/b/x`. */
export function expandBraces(pattern: string): string[] {
  const done = new Set<string>();
  const pending = [pattern];
  for (let steps = 0; pending.length > 0; steps++) {
    if (steps + pending.length > MOST_ALTERNATIVES) {
      throw new ConfigError(`the braces in ${quote(pattern)} stand for too many paths: use a wildcard instead`);
    }
    const next = pending.pop()!;
    const choice = firstChoice(next);
    if (!choice) done.add(next);
    else for (const middle of choice[1].reverse()) pending.push(choice[0] + middle + choice[2]);
  }
  return [...done];
}

function bracketTest(inside: string): Token {
  const negated = inside.startsWith("!") || inside.startsWith("^");
  const members = inside.slice(Number(negated))
    .replace(/\[:(\w+):\]/g, (whole, name: string) => Object.hasOwn(NAMED_CLASSES, name) ? NAMED_CLASSES[name] : whole);
  const ranges = [...members.matchAll(/(.)(?:-(.))?/gsu)];
  return (character) => ranges.some(([, low, high = low]) => character >= low && character <= high) !== negated;
}

function tokenise(pattern: string): Token[] {
  const parts = pattern.match(/\\[*?[\]{},\\]|\[[!^]?\]?(?:\[:\w+:\]|[^[\]])*\]|./gsu) ?? [];
  return parts.map((part): Token => {
    if (part === "*") return "*";
    if (part === "?") return () => true;
    if (part.length > 2 && part.startsWith("[")) return bracketTest(part.slice(1, -1));
    const literal = unescapeGlob(part);
    return (character) => character === literal;
  });
}

/** Whether `text` fits a pattern that has no braces. It goes back only to the last `*`, so no pattern is slow. */
export function matchesGlob(pattern: string, text: string): boolean {
  const tokens = tokenise(pattern);
  const characters = [...text];
  let [token, at, lastStar, resumeAt] = [0, 0, -1, 0];
  while (at < characters.length) {
    const next = tokens[token];
    if (next === "*") [lastStar, resumeAt] = [token++, at];
    else if (next?.(characters[at])) [token, at] = [token + 1, at + 1];
    else if (lastStar >= 0) [token, at] = [lastStar + 1, ++resumeAt];
    else return false;
  }
  return tokens.slice(token).every((rest) => rest === "*");
}
