/** Each test lays out by hand what a power cut leaves of a move: the copy has its names, and the source has not gone. */
import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { cString } from "../../ffi/bytes.ts";
import { AT_FDCWD } from "../../ffi/constants.ts";
import { type Stat, statAt } from "../../ffi/stat.ts";
import { fingerprint, JOURNAL_FORMAT, rootMark } from "../../src/move/journal.ts";
import { eventually, type Pool, readTree, sys, unplug, withBranches, withPool, writeTree } from "../support/mod.ts";
import { command } from "../support/upkeep.ts";

const MOVES = ".mergerfs.moves";
const TWO_DISKS = { branches: 2, options: "cache.entry=0,cache.attr=0" };

async function cutShort(pool: Pool, from: number, to: number, names = ["a"]): Promise<void> {
  const [first, ...others] = names;
  const script = `cd $B${from}; printf old > ${first}; for name in ${others.join(" ")}; do ln ${first} $name; done`;
  await pool.sh(`${script}; cp -a ${names.join(" ")} $B${to}; mkdir -m 700 $B${to}/${MOVES}`, { cwd: "/" });
  const print = (branch: number) => fingerprint(statAt(AT_FDCWD, cString(pool.branch(branch, first))) as Stat);
  const source = pool.branch(from);
  const step = { kind: "move", from: source, names: names.map((name) => `/${name}`), staged: "0" };
  const steps = [{ ...step, source: print(from), copy: print(to) }];
  const journal = { format: JOURNAL_FORMAT, startedAt: Date.now(), steps, roots: { [source]: rootMark(source) } };
  writeTree(pool.branch(to), { [`${MOVES}/job/journal`]: JSON.stringify(journal) });
}

const trees = (pool: Pool) => pool.branches.map((branch) => readTree(branch));

describe("a move that was cut short, while its source's disk is away", () => {
  it("keeps its journal through mounts and fsck, and takes the old file away when the disk is back", () =>
    withBranches(TWO_DISKS, async (pool) => {
      await cutShort(pool, 0, 1);
      const plugIn = await unplug(pool.branch(0));
      await pool.mount();
      assert.match(pool.log(), /cannot be finished until both are present/);
      await pool.sh("printf ' new' >> a");
      const said = await command(1, "fsck", "-e", pool.root);
      assert.match(said, /cannot be finished until both are present/);
      assert.doesNotMatch(said, /: repaired/);
      await pool.unmount();
      plugIn();
      await pool.mount();
      assert.deepEqual(trees(pool), [{}, { a: "old new" }]);
    }));

  it("is finished before the first request after the disk returns under the running pool", () =>
    withPool(TWO_DISKS, async (pool) => {
      await cutShort(pool, 0, 1);
      const plugIn = await unplug(pool.branch(0));
      await pool.sh("printf ' new' >> a");
      plugIn();
      assert.equal(Deno.readTextFileSync(pool.path("a")), "old new");
      assert.deepEqual(trees(pool), [{}, { a: "old new" }]);
    }));

  it("is finished when the disk is mounted under a pool that started without it", () =>
    withBranches(TWO_DISKS, async (pool) => {
      await cutShort(pool, 0, 1);
      const plugIn = await unplug(pool.branch(0));
      await pool.mount();
      await pool.sh("printf ' new' >> a");
      plugIn();
      await eventually(() => assert.equal(Deno.readTextFileSync(pool.path("a")), "old new"));
      await eventually(() => assert.deepEqual(trees(pool), [{}, { a: "old new" }]));
    }));

  it("is finished when the disk is added to the running pool", () =>
    withBranches({ ...TWO_DISKS, list: (branches) => branches.slice(1) }, async (pool) => {
      await cutShort(pool, 0, 1);
      await pool.mount();
      await pool.sh("printf ' new' >> a");
      pool.set("branches", `+<${pool.branch(0)}`);
      assert.equal(Deno.readTextFileSync(pool.path("a")), "old new");
    }));
});

describe("a move that was cut short, while its target's disk is away", () => {
  /** The target comes first, so its copy would be shown. `lost` names had left the source before the cut. */
  const afterReturn = (lost: string[], meanwhile: string, check: (pool: Pool) => unknown) =>
    withPool(TWO_DISKS, async (pool) => {
      await cutShort(pool, 1, 0, ["a", "b"]);
      for (const name of lost) sys.unlink(pool.branch(1, name));
      const plugIn = await unplug(pool.branch(0));
      await pool.sh(meanwhile);
      plugIn();
      await check(pool);
      assert.deepEqual(pool.where(MOVES), []);
    });

  for (const lost of [[], ["a"]]) {
    it(`shows a write under every hard link, if the source had lost ${lost.length} of them`, () =>
      afterReturn(lost, "printf ' new' >> b", (pool) => {
        assert.deepEqual(readTree(pool.root), { a: "old new", b: "old new" });
        assert.equal(sys.stat(pool.path("a")).ino, sys.stat(pool.path("b")).ino);
      }));
  }

  it("shows a file that has replaced one name, and the old file under the other", () =>
    afterReturn([], "printf new > c; mv c a", (pool) => {
      const { a, b } = readTree(pool.root);
      assert.deepEqual([a, b], ["new", "old"]);
    }));

  it("shows new files of the same names, and keeps the old one, which nobody could see, beside them", () =>
    afterReturn(["a", "b"], "printf new > a; printf newer > b", (pool) => {
      const { a, b, ...others } = readTree(pool.root);
      assert.deepEqual([a, b, Object.values(others)], ["new", "newer", ["old", "old"]]);
      for (const name of Object.keys(others)) assert.match(name, /^[ab]\.recovered-/);
    }));
});
