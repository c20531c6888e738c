/** The inode numbers and the sizes that a pool shows. */
import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { type Pool, type PoolSpec, sys, withBranches, withPool } from "../support/mod.ts";

const MiB = 2 ** 20;

describe("inodecalc", () => {
  const NAMES = ["d", "d/a", "d/link", "d/b", "d/e"];
  const numberOf = (path: string) => sys.stat(path, { fresh: true }).ino;
  const numbers = (pool: Pool) => NAMES.map((name) => numberOf(pool.path(name)));

  /** Two tmpfs branches, on which `a` and `b` have the same inode number. */
  const spec: PoolSpec = {
    branches: [{ files: { "d/a": "a", "d/e/": "" } }, { files: { "d/b": "b" } }],
    before: ([first]) => sys.link(`${first}/d/a`, `${first}/d/link`),
  };

  it("passthrough shows the branch's own numbers", () =>
    withPool({ ...spec, options: "inodecalc=passthrough" }, (pool) => {
      assert.deepEqual(numbers(pool), NAMES.map((name) => numberOf(pool.branch(pool.where(name)[0], name))));
      assert.notEqual(numberOf(pool.branch(0, "d/a")), numberOf(pool.branch(0, "d/e")));
      assert.deepEqual(["d/a", "d/b"].map((name) => Deno.readTextFileSync(pool.path(name))), ["a", "b"]);
    }));

  it("by default keeps the numbers in a tree that is renamed while it is in use", () =>
    withPool(spec, (pool) =>
      sys.withOpen(pool.path("d/e"), sys.O_DIRECTORY, () => {
        const before = numbers(pool);
        sys.rename(pool.path("d"), pool.path("x"));
        assert.deepEqual(NAMES.map((name) => numberOf(pool.path(name.replace("d", "x")))), before);
      })));

  const HASHES = {
    "path-hash": { filesByPath: true, directoriesByPath: true },
    "devino-hash": { filesByPath: false, directoriesByPath: false },
    "hybrid-hash": { filesByPath: false, directoriesByPath: true },
  };
  for (const [hash, { filesByPath, directoriesByPath }] of Object.entries(HASHES)) {
    it(`${hash} and ${hash}32 tell files apart, agree with listings, and survive a remount`, () =>
      withBranches(spec, async (pool) => {
        const check = (narrow: boolean) => {
          const all = numbers(pool);
          assert.equal(all[1] !== all[2], filesByPath, "whether hard links differ");
          assert.equal(new Set(all).size, filesByPath ? 5 : 4);
          assert.equal(all.every((number) => number < 2n ** 32n), narrow);
          for (const { name, ino } of sys.readdir(pool.path("d"))) assert.equal(ino, all[NAMES.indexOf(`d/${name}`)]);
          return all;
        };
        await pool.mount(`inodecalc=${hash}32`);
        check(true);
        await pool.unmount();
        await pool.mount(`inodecalc=${hash}`);
        const before = check(false);
        await pool.unmount();

        await pool.sh('mv "$B0/d/e" "$B1/d"; mv "$B1/d/b" "$B0/d"');
        await pool.mount(`inodecalc=${hash}`);
        const kept = check(false).map((number, i) => number === before[i]);
        assert.deepEqual(kept, [true, true, true, filesByPath, directoriesByPath]);
      }));
  }
});

describe("statfs", () => {
  const sum = (pool: Pool, field: "total" | "free" | "available" | "files" | "freeFiles", indexes: number[]) =>
    indexes.reduce((total, index) => total + sys.statfs(pool.branch(index))[field], 0);

  it("adds branches of different block sizes, and counts each device once", () =>
    withPool({
      branches: [{ size: "8M", files: { "sub/f": "x" } }, {
        fs: "ext4",
        size: "17M",
        mkfs: ["-b", "1024", "-m", "10"],
      }],
    }, (pool) => {
      pool.set("branches", `+>${pool.branch(0, "sub")}`);
      for (const field of ["total", "free", "available", "files", "freeFiles"] as const) {
        assert.equal(sys.statfs(pool.root)[field], sum(pool, field, [0, 1]), field);
      }
      assert.equal(sys.statfs(pool.root).nameMax, 255);
    }));

  it("leaves out what statfs-ignore and statfs=full say", () =>
    withPool({
      branches: [
        { size: "1M", files: { "d/": "" } },
        { size: "2M", mode: "NC" },
        { size: "4M", mode: "RO", files: { "d/": "" } },
        { size: "8M", mountOptions: "ro" },
      ],
    }, (pool) => {
      const sizes = (name = "") => {
        const { total, available } = sys.statfs(pool.path(name));
        return [total / MiB, available / MiB];
      };
      for (const [ignore, available] of [["ro", 3], ["nc", 1], ["none", 15]] as const) {
        pool.set("statfs-ignore", ignore);
        assert.deepEqual(sizes("d"), [15, available], ignore);
      }
      pool.set("statfs", "full");
      assert.deepEqual([sizes(), sizes("d")], [[15, 15], [5, 5]]);
    }));
});
