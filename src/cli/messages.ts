/** What the command line says on standard error. Results go to standard output, so that scripts can read them. */

import { terminalWidth, wrap } from "./terminal.ts";

/** Says something that is neither a result nor a problem. */
export function inform(message: string): void {
  const lines = `mergerfs: ${message}`.split("\n").flatMap((line) => wrap(line, terminalWidth(Deno.stderr)));
  // Through "%s", a percent sign in a file's name is not taken for a format.
  console.error("%s", lines.join("\n"));
}

/** Reports something that does not stop the command. */
export function warn(message: string): void {
  inform(`warning: ${message}`);
}

/** Reports why a command failed. */
export function complain(error: unknown): void {
  const isBug = error instanceof TypeError || error instanceof RangeError || error instanceof ReferenceError;
  inform(isBug ? `internal error: ${error.stack}` : error instanceof Error ? error.message : String(error));
}
