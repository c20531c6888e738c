/**
 * What the reliability tests share: killing a server, and clients that work on meanwhile.
 *
 * @module
 */
import assert from "node:assert/strict";
import { setTimeout as delay } from "node:timers/promises";
import type { PoolReport } from "../../src/state/report.ts";
import { scratchDirectory } from "./environment.ts";
import { eventually } from "./eventually.ts";
import type { Pool } from "./pool.ts";
import { python } from "./programs.ts";

/** `MERGERFS_TEST_SIZE=full` asks for the long runs. */
export const FULL_SIZE: boolean = Deno.env.get("MERGERFS_TEST_SIZE") === "full";

/** The time limit for a pool whose test grows with the size. */
export const SECONDS: number = FULL_SIZE ? 7200 : 120;

/** Prints a figure of a long run. */
export function record(text: string): void {
  if (FULL_SIZE) console.log(text);
}

/** What the pool says of itself. */
export function statusOf(pool: Pool): PoolReport {
  return JSON.parse(pool.get("status"));
}

/** Kills the server, and returns once another answers, with the milliseconds that took. */
export async function crash(pool: Pool, pid = pool.pid): Promise<number> {
  const started = performance.now();
  Deno.kill(pid, "SIGKILL");
  await eventually(() => assert.notEqual(pool.pid, pid));
  return performance.now() - started;
}

/** Waits for a random time of up to `milliseconds`. */
export function dawdle(milliseconds: number): Promise<void> {
  return delay(Math.random() * milliseconds);
}

/** How many descriptors a process has open. */
export function descriptorCount(pid: number): number {
  return [...Deno.readDirSync(`/proc/${pid}/fd`)].length;
}

/** What some processes have of their own (`Anon`) or in the shared tables (`Shmem`). */
export function megabytesOf(kind: "Anon" | "Shmem", ...pids: number[]): number {
  const field = new RegExp(`^Rss${kind}:\\s*(\\d+)`, "m");
  const sizes = pids.map((pid) => Number(field.exec(Deno.readTextFileSync(`/proc/${pid}/status`))![1]));
  return Math.round(sizes.reduce((sum, size) => sum + size) / 1024);
}

/**
 * Runs Python clients in the pool's root for as long as `body` runs, and returns what each printed. A client loops with
 * `for n in rounds():`, and `body` starts when all have done a round. An exception in any of them fails the test.
 */
export async function withClients(pool: Pool, clients: string[], body: () => Promise<void>): Promise<string[]> {
  const signals = scratchDirectory();
  const prelude = `
    def rounds(n=0):
        while not os.path.exists(sys.argv[1] + "/stop"):
            yield n
            if n == 0: open(f"{sys.argv[1]}/{os.getpid()}", "w").close()
            n += 1`;
  const running = Promise.all(clients.map((client) => {
    const indent = /^\n( *)/.exec(client)?.[1] ?? "";
    const script = prelude + client.replaceAll(`\n${indent}`, "\n    ");
    return python(script, { cwd: pool.root, args: [signals, ...pool.branches], seconds: SECONDS });
  }));
  const begun = eventually(() => assert.equal([...Deno.readDirSync(signals)].length, clients.length), 30);
  const working = begun.then(body).finally(() => Deno.writeTextFileSync(`${signals}/stop`, ""));
  return (await Promise.all([running, working]))[0];
}
