/**
 * Where the scripts find the checkout, and how they run other programs and fail.
 *
 * @module
 */
import { fileURLToPath } from "node:url";

/** The top of the checkout. */
export const ROOT: string = fileURLToPath(new URL("..", import.meta.url)).replace(/\/$/, "");

/** Downloads and other things that can be made again. Git ignores it. */
export const CACHE: string = `${ROOT}/.cache`;

/** Runs a program to its end and returns its output. Throws, with what it said, if it fails. */
export async function capture(argv: readonly string[], options: Deno.CommandOptions = {}): Promise<string> {
  const result = await new Deno.Command(argv[0], { ...options, args: argv.slice(1) }).output();
  const [stdout, stderr] = [result.stdout, result.stderr].map((bytes) => new TextDecoder().decode(bytes));
  if (result.success) return stdout;
  throw new Error(`${argv.join(" ")} ended with ${result.signal ?? `status ${result.code}`}\n${stderr || stdout}`);
}

/** Runs a program on this terminal and returns its exit status. */
export async function interact(argv: readonly string[], options: Deno.CommandOptions = {}): Promise<number> {
  return (await new Deno.Command(argv[0], { ...options, args: argv.slice(1) }).spawn().status).code;
}

/** Runs a script's body, and prints a failure as a message and not as a stack trace. */
export async function runScript(body: () => Promise<number | void>): Promise<never> {
  try {
    Deno.exit(await body() ?? 0);
  } catch (error) {
    console.error(error instanceof Error ? error.message : error);
    Deno.exit(1);
  }
}
