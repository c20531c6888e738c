/**
 * A branch that hangs, dawdles or fails on request.
 *
 * ```ts
 * withBranches({ branches: [{}, { files: { f: "text" } }] }, async (pool) => {
 *   const disk = await makeFaulty(pool.branch(1));
 *   await pool.mount();
 *   disk.delay(20);
 * });
 * ```
 *
 * @module
 */
import assert from "node:assert/strict";
import { constants } from "node:os";
import { scratchDirectory } from "./environment.ts";
import { eventually } from "./eventually.ts";
import { succeed } from "./programs.ts";
import * as sys from "./syscalls.ts";

// deno-fmt-ignore
const CALLS = [
  "stat", "statfs", "list", "open", "read", "write", "sync", "make", "remove", "rename", "change", "xattr",
] as const;
const [HANGING, FAILING, ERROR, DELAY_US, WAITING, RELEASES, WORDS] = [0, 1, 2, 3, 4, 5, 6];

/** A kind of call. "stat" includes the lookup of each name in a path. */
export type Call = typeof CALLS[number];

/** Steers a faulty branch. Where a method takes kinds of call, none means all. */
export class FaultyBranch {
  /** @param store Where the files really are: a way to them that never fails. */
  constructor(readonly store: string, private readonly control: Int32Array) {}

  /** Calls wait until {@link recover}. As on a hung disk, not even SIGKILL frees the caller. */
  hang(...calls: Call[]): void {
    this.control[HANGING] = mask(calls);
  }

  /** Calls give an error. */
  fail(error: keyof typeof constants.errno, ...calls: Call[]): void {
    this.control[ERROR] = constants.errno[error];
    this.control[FAILING] = mask(calls);
  }

  /** Every call takes this much longer. */
  delay(milliseconds: number): void {
    this.control[DELAY_US] = milliseconds * 1000;
  }

  /** Ends every fault. The calls that hung are carried out. */
  recover(): void {
    for (const word of [FAILING, DELAY_US, HANGING]) this.control[word] = 0;
    this.releaseStuck();
  }

  /** Carries out the calls that hang now. Later ones hang again. */
  releaseStuck(): void {
    this.control[WAITING] = 0;
    this.control[RELEASES]++;
  }

  /** Waits until at least `count` calls hang. */
  untilStuck(count = 1): Promise<void> {
    return eventually(() => assert.ok(this.control[WAITING] >= count, `${this.control[WAITING]} calls hang`), 20);
  }
}

const mask = (calls: Call[]) => calls.reduce((bits, call) => bits | 1 << CALLS.indexOf(call), calls.length ? 0 : -1);

let built: Promise<string> | undefined;

async function build(): Promise<string> {
  const program = `${scratchDirectory()}/faulty_branch`;
  await succeed(["gcc", "-o", program, `${import.meta.dirname}/faulty_branch.c`, "-lfuse3"]);
  return program;
}

/** Covers a branch with a FUSE filesystem that shows the same files. The pool's clean-up takes it away. */
export async function makeFaulty(branch: string): Promise<FaultyBranch> {
  const [store, control] = [`${branch}.store`, `${branch}.control`];
  Deno.mkdirSync(store);
  Deno.writeFileSync(control, new Uint8Array(4 * WORDS));
  await succeed(["mount", "-n", "--bind", branch, store]);
  await succeed([await (built ??= build()), store, control, branch]);
  const { bytes } = sys.withOpen(control, sys.O_RDWR, (fd) => sys.mmap(fd, 4 * WORDS));
  return new FaultyBranch(store, new Int32Array(bytes.buffer));
}
