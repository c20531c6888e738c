/** How names, sizes and times are written for people, and results sent to standard output. */
import { encodeName } from "../../../ffi/bytes.ts";
import type { Fd } from "../../../ffi/descriptor.ts";
import { writeAll } from "../../../ffi/io.ts";
import { terminalWidth, widthOf, wrap } from "../terminal.ts";

const STDOUT = 1 as Fd;
const COLOURS = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33 } as const;
/** Controls, bytes that are not UTF-8, and what turns the direction of text. */
const ODD = /[\\\p{Cc}\p{Cs}\u2028-\u202e\u2066-\u2069]/gu;

/** A name that cannot act on the terminal or pass for another. bash's `$'...'` reads it back. */
export function printable(name: string): string {
  const hex = (byte: number): string => `\\x${byte.toString(16).padStart(2, "0")}`;
  return name.replace(ODD, (odd) => odd === "\\" ? "\\\\" : Array.from(encodeName(odd), hex).join(""));
}

/** A byte that is not UTF-8 comes out as `\udc80` and up, which is how Python's `os.fsencode` takes it. */
export function json(value: unknown): string {
  const escape = (odd: string): string => `\\u${odd.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(value, null, 2).replace(/[\x7f-\x9f\u2028-\u202e\u2066-\u2069]/g, escape);
}

/** As a shell takes it, for a command that the user may paste. */
export function shellWord(text: string): string {
  return /^[\w/.,:=+@%-]+$/.test(text) ? text : `$'${printable(text).replaceAll("'", "\\'")}'`;
}

/** `3.6T`, in powers of 1024. */
export function size(bytes: number): string {
  let unit = 0;
  for (; bytes >= 999.5 && unit < 5; unit++) bytes /= 1024;
  return `${bytes.toFixed(unit > 0 && bytes < 9.95 ? 1 : 0)}${"BKMGTP"[unit]}`;
}

/** `45s`, `3m05s`, `2h10m`, `12d03h`. */
export function duration(seconds: number): string {
  const whole = Math.max(0, Math.round(seconds));
  const parts = [whole / 86400, whole / 3600 % 24, whole / 60 % 60, whole % 60].map(Math.floor);
  const first = parts.findIndex((part, index) => part > 0 || index === 3);
  const second = first < 3 ? String(parts[first + 1]).padStart(2, "0") + "dhms"[first + 1] : "";
  return parts[first] + "dhms"[first] + second;
}

export function percent(share: number): string {
  return `${Number((share * 100).toFixed(1))}%`;
}

/** `1 file`, `12,000 files`. */
export function count(number: number, noun: string, plural = `${noun}s`): string {
  return `${String(number).replace(/\B(?=(\d{3})+$)/g, ",")} ${number === 1 ? noun : plural}`;
}

export function bar(share: number, width: number): string {
  const filled = Math.round(Math.min(1, Math.max(0, share)) * width);
  return `[${"#".repeat(filled)}${"-".repeat(width - filled)}]`;
}

export function paint(colour: keyof typeof COLOURS, text: string): string {
  const plain = Deno.env.get("NO_COLOR") || Deno.env.get("TERM") === "dumb" || !Deno.stdout.isTerminal();
  return plain ? text : `\x1b[${COLOURS[colour]}m${text}\x1b[0m`;
}

/** Lines up columns. Those whose numbers are in `right` are aligned to the right. */
export function table(rows: readonly (readonly string[])[], right: readonly number[] = []): string[] {
  return rows.map((row) =>
    row.map((cell, column) => {
      const padding = " ".repeat(Math.max(...rows.map((other) => widthOf(other[column]))) - widthOf(cell));
      return right.includes(column) ? padding + cell : cell + padding;
    }).join("  ").trimEnd()
  );
}

/** Prints lines for people, fitted to the terminal. In a pipe or a log each stays one line. */
export function say(...lines: readonly string[]): void {
  const columns = terminalWidth();
  print(...lines.flatMap((line) => wrap(line, columns)));
}

/** Writes lines at once. A reader that has gone away is no reason to stop work that is half done. */
export function print(...lines: readonly string[]): void {
  if (lines.length > 0) writeAll(STDOUT, encodeName(`${lines.join("\n")}\n`));
}
