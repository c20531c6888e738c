import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import * as fc from "fast-check";
import { type Pool, scratchDirectory, sys, withPool, writeTree } from "../support/mod.ts";
import { anyOperation, anyPath, type Operation, perform, Side, snapshot } from "../support/model.ts";
import { FULL_SIZE, record, SECONDS, statusOf, withClients } from "../support/upheaval.ts";

const CACHED = "cache.files=auto-full,cache.writeback,cache.readdir,cache.symlinks,cache.negative-entry=60," +
  "cache.entry=60,cache.attr=60";
/** Each mount's options, and the create policies that take turns in it. */
const MOUNTS: Record<string, string[]> = {
  "ignorepponrename=false": ["pfrd", "mfs", "all", "rand"],
  "ignorepponrename=true,cache.entry=0,cache.attr=0,passthrough.io=off,func.readdir=cor": ["eprand", "mspmfs", "epall"],
  [CACHED]: ["rand", "lus"],
};
const OPERATIONS_EACH = FULL_SIZE ? 340_000 : 3000;
const KILLS = FULL_SIZE ? 300 : 4;
const SEED = Number(Deno.env.get("MERGERFS_TEST_SEED") ?? 1);

/** A path, whether it is a directory, and the branches that have it to begin with. */
type Planted = [string, boolean, number[]];

const anyPlanted = fc.tuple(anyPath, fc.boolean(), fc.subarray([0, 1, 2], { minLength: 1 }));

let trials = 0;

/**
 * Runs the operations in a fresh directory of the pool and in a plain one, and compares each result and the trees.
 * Returns how many succeeded.
 */
function compare(pool: Pool, planted: Planted[], operations: Operation[]): number {
  const name = `trial${trials++}`;
  const [plain, pooled] = [new Side(scratchDirectory()), new Side(pool.path(name))];
  sys.mkdir(pool.branch(1, name));
  const files: string[] = [];
  const taken: string[] = [];
  for (const [path, isDirectory, branches] of planted) {
    const clashes = files.some((file) => `${path}/`.startsWith(`${file}/`)) ||
      (!isDirectory && taken.some((other) => `${other}/`.startsWith(`${path}/`)));
    if (clashes) continue;
    taken.push(path);
    if (!isDirectory) files.push(path);
    const tree = isDirectory ? { [`${path}/`]: "" } : { [path]: path };
    for (const root of [plain.root, ...branches.map((index) => pool.branch(index, name))]) writeTree(root, tree);
  }
  let succeeded = 0;
  try {
    operations.forEach((operation, step) => {
      const [actual, expected] = [perform(pooled, operation), perform(plain, operation)];
      assert.deepEqual({ step, operation, result: actual }, { step, operation, result: expected });
      if (!/^E[A-Z]+$/.test(String(expected))) succeeded++;
    });
  } finally {
    for (const side of [plain, pooled]) side.releaseAll();
  }
  assert.deepEqual(snapshot(pooled.root), snapshot(plain.root));
  for (const side of [plain, pooled]) Deno.removeSync(side.root, { recursive: true });
  assert.deepEqual(pool.where(name), []);
  return succeeded;
}

/** Compares random operations until `isEnough`, which is told how many there have been. */
async function compareMany(pool: Pool, policies: string[], series: number, isEnough: (done: number) => boolean) {
  const planting = fc.array(anyPlanted, { maxLength: 10, size: "max" });
  const working = fc.array(anyOperation, { maxLength: 200, size: "max" });
  let [done, succeeded] = [0, 0];
  const agree = fc.property(planting, working, (planted, operations) => {
    succeeded += compare(pool, planted, operations);
    done += operations.length;
  });
  for (let round = 0; !isEnough(done); round++) {
    pool.set("category.create", policies[round % policies.length]);
    await fc.assert(agree, { seed: SEED * 1_000_000 + series * 100_000 + round, numRuns: 5 });
  }
  assert.ok(succeeded > done / 10, "Too few operations succeed to show much");
  record(`${done} operations, of which ${succeeded} succeeded; ${statusOf(pool).restarts} kills`);
}

/** Kills the server each time it has served a random number of requests, the killer's own aside. */
const KILLER = `
  import json, random, time
  status = lambda: json.loads(os.getxattr(".mergerfs", "user.mergerfs.status"))
  for n in rounds():
      if n == 0: continue
      if n > ${KILLS}: break
      while status()["restarts"] < n - 1: time.sleep(0.01)
      goal = sum(status()["workers"]) + random.randint(20, 300)
      while sum((now := status())["workers"]) < (goal := goal + 1): time.sleep(0.001)
      os.kill(now["pid"], 9)`;

describe("a pool and a plain directory give the same results and the same tree", () => {
  Object.entries(MOUNTS).forEach(([options, policies], index) =>
    it(`under ${policies.join(", ")} with ${options}`, () =>
      withPool({ options, seconds: SECONDS }, async (pool) => {
        await compareMany(pool, policies, index, (done) => done >= OPERATIONS_EACH);
        assert.doesNotMatch(pool.log(), /warning/);
      }))
  );

  it("while the server is killed again and again", () =>
    withPool({ seconds: SECONDS }, async (pool) => {
      await withClients(pool, [KILLER], () =>
        compareMany(pool, ["all", "rand"], 9, () =>
          statusOf(pool).restarts >= KILLS));
      assert.doesNotMatch(pool.log(), /this is a bug/);
    }));
});

describe("what the model has found", () => {
  it("a renamed directory's cached listing gives its subdirectories the numbers that stat gives", () =>
    withPool({ options: CACHED }, (pool) => {
      const operations: Operation[] = [
        ["mkdir", "b", 0o755],
        ["mkdir", "b/a", 0o755],
        ["list", "b"],
        ["rename", "b", "a", sys.RENAME_EXCHANGE],
        ["chown", "a/a", 0, 0],
      ];
      compare(pool, [["a/a", false, [1]]], operations);
    }));
});
