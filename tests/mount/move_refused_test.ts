import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import {
  append,
  assertHolds,
  FIRST_THEN_ROOMIEST,
  MiB,
  namesOnBranches,
  SMALL_THEN_LARGE,
  writePieces,
  writeUntilRefused,
} from "../support/filling.ts";
import { sys, withPool, writeTree } from "../support/mod.ts";
import { allClosed } from "../support/observe.ts";

const { O_APPEND, O_CREAT, O_RDONLY, O_RDWR, O_WRONLY } = sys;

describe("a file that cannot move", () => {
  it("gets ENOSPC, keeps what was written, and leaves nothing on a branch that is too small", () =>
    withPool({ ...SMALL_THEN_LARGE, branches: [{ size: "8M", files: { "d/": "" } }, { size: "4M" }] }, async (pool) => {
      const fd = sys.open(pool.path("d/f"), O_RDWR | O_CREAT | O_APPEND);
      const { data, error } = writeUntilRefused(fd);
      assert.equal(error, "ENOSPC");
      assert.equal(data.length, 8 * MiB);
      assertHolds(pool.branch(0, "d/f"), data);
      assert.deepEqual(await namesOnBranches(pool), [["d", "d/f"], []]);
      assert.match(pool.log(), /cannot move \/d\/f .*no other RW branch has room/);

      await pool.sh("mount -o remount,size=64M $B1");
      assertHolds(fd, data, writePieces(fd, MiB));
      sys.close(fd);
    }));

  it("is left as it was when the copy fails, and goes to the next branch if there is one", () =>
    withPool({
      branches: [{ size: "2M", files: { "d/e/": "" } }, { size: "64M", mountOptions: "nr_inodes=4" }, { size: "32M" }],
      options: FIRST_THEN_ROOMIEST,
    }, async (pool) => {
      pool.set("branches", "->");
      const fd = sys.open(pool.path("d/e/f"), O_RDWR | O_CREAT);
      const { data, error } = writeUntilRefused(fd);
      assert.equal(error, "ENOSPC");
      assert.deepEqual(await namesOnBranches(pool), [["d", "d/e", "d/e/f"], [], []]);

      pool.set("branches", `+${pool.branch(2)}`);
      assertHolds(fd, data, writePieces(fd, MiB));
      assert.deepEqual((await namesOnBranches(pool)).slice(1), [[], ["d", "d/e", "d/e/f"]]);
      sys.close(fd);
    }));

  it("neither replaces nor uncovers another file of its name", () =>
    withPool({
      branches: [{ size: "2M", files: { f: "" } }, { size: "64M", files: { f: "other" } }, { size: "32M" }],
      options: FIRST_THEN_ROOMIEST,
    }, (pool) => {
      const { data, error } = sys.withOpen(pool.path("f"), O_WRONLY, writeUntilRefused);
      assert.equal(error, "ENOSPC");
      assertHolds(pool.path("f"), data);
      assertHolds(pool.branch(1, "f"), "other");
      assert.deepEqual(pool.where("f"), [0, 1]);
      assert.match(pool.log(), /cannot move \/f .*(that name|take its place)/);
    }));

  it("stays under a passthrough reader that came first, says why, and moves once that has gone", () =>
    withPool(SMALL_THEN_LARGE, async (pool) => {
      writeTree(pool.branch(0), { f: "", g: "" });
      const reader = sys.open(pool.path("f"));
      const { data, error } = sys.withOpen(pool.path("f"), O_WRONLY, writeUntilRefused);
      assert.equal(error, "ENOSPC");
      assertHolds(reader, data);
      assert.match(pool.log(), /cannot move \/f .*passthrough\.io=off/);
      sys.close(reader);
      await allClosed(pool);
      assertHolds(pool.path("f"), data, append(pool.path("f"), MiB));

      pool.set("passthrough.io", "off");
      sys.withOpen(pool.path("g"), O_RDONLY, (fd) => assertHolds(fd, append(pool.path("g"), 3 * MiB)));
    }));

  it("stays when moveonenospc is false, and when it is only made on a full branch", () =>
    withPool({ ...SMALL_THEN_LARGE, options: "category.create=ff,moveonenospc=false" }, (pool) => {
      assert.equal(sys.withOpen(pool.path("f"), O_WRONLY | O_CREAT, writeUntilRefused).error, "ENOSPC");
      assert.deepEqual(pool.where("f"), [0]);
      pool.set("moveonenospc", "true");
      append(pool.path("empty"), 0);
      append(pool.path("f"), MiB);
      assert.deepEqual([pool.where("empty"), pool.where("f")], [[0], [1]]);
    }));
});
