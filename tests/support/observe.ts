/**
 * Ways to see what a pool's daemon and the kernel are doing.
 *
 * @module
 */
import assert from "node:assert/strict";
import type { PoolReport } from "../../src/state/report.ts";
import { eventually } from "./eventually.ts";
import type { Pool } from "./pool.ts";
import { sh } from "./programs.ts";

/** What the pool says of itself. */
export function statusOf(pool: Pool): PoolReport {
  return JSON.parse(pool.get("status"));
}

/** Waits until the daemon has heard of every `close`, which returns before it does. */
export function allClosed(pool: Pool): Promise<void> {
  return eventually(() => assert.equal(statusOf(pool).handles, 0));
}

/** How many requests of a kind, such as "READ", reach the daemon while `body` runs. The pool needs `debug`. */
export async function countRequests(pool: Pool, kind: string, body: () => unknown): Promise<number> {
  const before = pool.log().length;
  await body();
  return pool.log().slice(before).split("\n").filter((line) => line.startsWith(`mergerfs: ${kind} node `)).length;
}

/**
 * Makes the kernel drop the pool's unused names and inodes, as it does when memory is short. Unlike
 * /proc/sys/vm/drop_caches, a remount leaves alone the caches of tests that run at the same time.
 */
export async function dropNames(pool: Pool): Promise<void> {
  await sh('mount -n -i --options-mode ignore -o remount "$1"', { args: [pool.root] });
}

/** The lines that strace prints for the server's `calls` while `body` runs, with descriptors shown as paths. */
export async function systemCalls(pool: Pool, calls: string, body: () => unknown): Promise<string[]> {
  const [pid, output] = [pool.pid, `${pool.directory}/strace`];
  const args = ["-f", "-qq", "-y", "-e", `trace=${calls}`, "-o", output, "-p", String(pid)];
  const tracer = new Deno.Command("strace", { args }).spawn();
  try {
    await eventually(() => {
      for (const thread of threadsOf(pid)) {
        assert.doesNotMatch(Deno.readTextFileSync(`${thread}/status`), /TracerPid:\t0/);
      }
    });
    await body();
  } finally {
    tracer.kill("SIGINT");
    await tracer.status;
  }
  return Deno.readTextFileSync(output).split("\n").filter(Boolean);
}

/** The directories under /proc of a process's threads. */
export function threadsOf(pid: number): string[] {
  return [...Deno.readDirSync(`/proc/${pid}/task`)].map(({ name }) => `/proc/${pid}/task/${name}`);
}
