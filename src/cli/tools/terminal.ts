/** Fits text to the terminal's width. */
import { wrap } from "./text.ts";

/** `COLUMNS`, or the terminal's own width. Output to a file or a pipe has no limit. */
export function terminalWidth(): number {
  const asked = Number(Deno.env.get("COLUMNS"));
  if (asked > 0) return asked;
  return (Deno.stdout.isTerminal() && Deno.consoleSize().columns) || Infinity;
}

/** How many columns a text takes, without its colours. */
export function widthOf(text: string): number {
  // deno-lint-ignore no-control-regex
  return [...text.replace(/\x1b\[\d+m/g, "")].length;
}

/** Breaks a text at its spaces. `lead` starts the first line, and the others are indented as far. */
export function fold(lead: string, text: string, width: number): string[] {
  const indent = " ".repeat(lead.length);
  return wrap(text, width - lead.length).map((line, index) => (index === 0 ? lead : indent) + line.trimStart());
}
