/**
 * Runs programs, with a time limit and as any user.
 *
 * @module
 */
import { EXECUTABLE } from "./environment.ts";

/** Ids to run under. They need not be in /etc/passwd. `gid` defaults to `uid`, and `groups` to none. */
export interface User {
  uid: number;
  gid?: number;
  groups?: number[];
}

/** How to run a program. */
export interface RunOptions {
  cwd?: string;
  /** Added to the environment, or all of it with `clearEnv`. */
  env?: Record<string, string>;
  clearEnv?: boolean;
  stdin?: string | Uint8Array;
  user?: User;
  /** The time limit; 30 by default. */
  seconds?: number;
}

/** How a program ended. A signal gives 128 plus its number as `code`. */
export interface RunResult {
  code: number;
  stdout: string;
  stderr: string;
}

/** The command line that runs `argv` as `user`, or as root if there is none. */
export function asUser(user: User | undefined, argv: readonly string[]): string[] {
  if (!user) return [...argv];
  const groups = user.groups?.length ? `--groups=${user.groups.join(",")}` : "--clear-groups";
  return ["/usr/bin/setpriv", `--reuid=${user.uid}`, `--regid=${user.gid ?? user.uid}`, groups, "--", ...argv];
}

/** Runs a program, in the C locale, and returns how it ended. Throws only when the time is up. */
export async function run(argv: readonly string[], options: RunOptions = {}): Promise<RunResult> {
  const { cwd = "/", clearEnv, stdin, seconds = 30 } = options;
  const [program, ...args] = asUser(options.user, argv);
  const env = clearEnv ? options.env : { LC_ALL: "C", ...options.env };
  const child = new Deno.Command(program, {
    args,
    cwd,
    env,
    clearEnv,
    stdin: "piped",
    stdout: "piped",
    stderr: "piped",
  })
    .spawn();
  // A program is free to end without reading its input.
  new Blob([stdin as BlobPart ?? ""]).stream().pipeTo(child.stdin).catch(() => {});

  const late = Promise.withResolvers<never>();
  const timer = setTimeout(() => {
    late.reject(new Error(`Still running, or holding its output open, after ${seconds} seconds: ${argv.join(" ")}`));
    try {
      child.kill("SIGKILL");
    } catch {
      // It has ended, and one of its children holds the pipe.
    }
  }, seconds * 1000);
  const { code, stdout, stderr } = await Promise.race([child.output(), late.promise]).finally(() =>
    clearTimeout(timer)
  );
  return { code, stdout: new TextDecoder().decode(stdout), stderr: new TextDecoder().decode(stderr) };
}

/** Runs a program that must succeed, and returns its output without the last newline. */
export async function succeed(argv: readonly string[], options?: RunOptions): Promise<string> {
  const { code, stdout, stderr } = await run(argv, options);
  if (code !== 0) throw new Error(`Status ${code} from: ${argv.join(" ")}\n${stderr}${stdout.slice(-2000)}`);
  return stdout.replace(/\n$/, "");
}

/**
 * Runs a bash script under `set -euo pipefail`, with `args` as `$1` and on, and returns its output without the last
 * newline. If the script fails, this throws with what it said, so `assert.rejects(sh(...), /Permission denied/)` works.
 */
export function sh(script: string, options: RunOptions & { args?: string[] } = {}): Promise<string> {
  return succeed(["/bin/bash", "-euo", "pipefail", "-c", script, "bash", ...options.args ?? []], options);
}

/** Like {@link sh} for Python, with `os` and `sys` imported: for raw calls as another user or from another process. */
export function python(script: string, options: RunOptions & { args?: string[] } = {}): Promise<string> {
  const indent = /^\n( *)/.exec(script)?.[1] ?? "";
  const program = `import os, sys\n${script.replaceAll(`\n${indent}`, "\n")}`;
  return succeed(["/usr/bin/python3", "-I", "-c", program, ...options.args ?? []], options);
}

/** Runs the executable under test and returns how it ended. */
export function mergerfs(args: readonly string[], options?: RunOptions): Promise<RunResult> {
  return run([EXECUTABLE, ...args], options);
}
