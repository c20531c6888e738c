import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import {
  assertErrno,
  cutPower,
  eventually,
  type Pool,
  readTree,
  reboot,
  setAppendOnly,
  setReadOnly,
  syncDisks,
  sys,
  type Tree,
  withPool,
  writeTree,
} from "../support/mod.ts";

const trees = (pool: Pool, top = "") => pool.branches.map((_, index) => readTree(pool.branch(index, top)));

function lay(pool: Pool, top: string, layout: Tree[]): (name: string) => string {
  for (const [index, tree] of layout.entries()) {
    sys.mkdir(pool.branch(index, top));
    writeTree(pool.branch(index, top), tree);
  }
  return (name) => pool.path(`${top}/${name}`);
}

interface Operation {
  before: Tree[];
  act(at: (name: string) => string): unknown;
  after: Tree[];
  /** A system call, and which of its uses the server is to die at. A rename without flags is `renameat`. */
  deaths: [string, number][];
}

const OPERATIONS: Record<string, Operation> = {
  "a replace on every branch": {
    before: [{ a: "new", b: "old" }, { a: "new 1", b: "old 1" }, { b: "old 2" }],
    act: (at) => sys.rename(at("a"), at("b")),
    after: [{ b: "new" }, { b: "new 1" }, {}],
    deaths: [["renameat", 1], ["renameat", 2], ["renameat2", 1], ["unlinkat", 2]],
  },
  "a directory's rename": {
    before: [{ "b/": "" }, { "a/1": "", "b/": "" }, { "a/2": "" }],
    act: (at) => sys.rename(at("a"), at("b")),
    after: [{}, { "b/1": "" }, { "b/2": "" }],
    deaths: [["renameat", 1], ["renameat2", 2]],
  },
  "an exchange": {
    before: [{ a: "a", b: "b" }, { b: "b 1" }, { a: "a 2", b: "b 2" }],
    act: (at) => sys.rename(at("a"), at("b"), sys.RENAME_EXCHANGE),
    after: [{ a: "b", b: "a" }, { a: "b 1" }, { a: "b 2", b: "a 2" }],
    deaths: [["renameat2", 2]],
  },
  "an unlink": {
    before: [{ a: "0" }, { a: "1" }, { a: "2" }],
    act: (at) => sys.unlink(at("a")),
    after: [{}, {}, {}],
    deaths: [["renameat2", 2], ["unlinkat", 2]],
  },
  "an rmdir": {
    before: [{ "a/": "" }, { "a/": "" }, { "a/": "" }],
    act: (at) => sys.rmdir(at("a")),
    after: [{}, {}, {}],
    deaths: [["unlinkat", 2]],
  },
};

/** Runs `act`, and kills the server as it enters a system call for the `nth` time. */
async function dyingAt(pool: Pool, call: string, nth: number, act: () => unknown): Promise<void> {
  const pid = pool.pid;
  const args = ["-fqq", "-o/dev/null", `-p${pid}`, `-etrace=${call}`, `-einject=${call}:signal=KILL:when=${nth}`];
  const tracer = new Deno.Command("strace", { args, stderr: "null" }).spawn();
  try {
    await eventually(() => {
      for (const { name } of Deno.readDirSync(`/proc/${pid}/task`)) {
        const status = Deno.readFileSync(`/proc/${pid}/task/${name}/status`);
        assert.doesNotMatch(new TextDecoder().decode(status), /TracerPid:\s0/);
      }
    });
    act();
    assert.notEqual(pool.pid, pid, `The server never came to ${call} ${nth}`);
  } catch (error) {
    tracer.kill();
    throw error;
  } finally {
    await tracer.status;
  }
}

describe("an operation over several branches", () => {
  it("fails and changes nothing, whichever branch refuses", () =>
    withPool({}, (pool) => {
      for (const [name, { before, act }] of Object.entries(OPERATIONS)) {
        for (const refusing of pool.branches.keys()) {
          const top = `${name} ${refusing}`;
          const at = lay(pool, top, before);
          setAppendOnly(pool.branch(refusing, top));
          assertErrno("EPERM", () => act(at));
          assert.deepEqual(trees(pool, top), before, top);
        }
      }
    }));

  for (const [name, { before, act, after, deaths }] of Object.entries(OPERATIONS)) {
    it(`is whole though the server dies in the middle: ${name}`, () =>
      withPool({}, async (pool) => {
        for (const [call, nth] of deaths) {
          const top = `${call} ${nth}`;
          const at = lay(pool, top, before);
          await dyingAt(pool, call, nth, () => act(at));
          assert.deepEqual(trees(pool, top), after, top);
        }
      }));
  }

  it("is whole though the server dies in the middle: rename-exdev", () =>
    withPool({ branches: 2, options: "category.create=epff,rename-exdev=rel-symlink" }, async (pool) => {
      const at = lay(pool, "top", [{ a: "only copy" }, { "to/": "" }]);
      await dyingAt(pool, "symlinkat", 1, () => sys.rename(at("a"), at("to/b")));
      assert.deepEqual([pool.where("top/a"), await pool.sh("cat top/to/b")], [[], "only copy"]);
    }));

  it("does not leave part of a directory, or the file that is shown, on a disk that has become read-only", () =>
    withPool({ branches: 2 }, (pool) => {
      const before: Tree[] = [{ "d/0": "", f: "new" }, { "d/1": "", f: "stale" }];
      const at = lay(pool, "top", before);
      setReadOnly(pool.branch(0));
      for (const name of ["d", "f"]) assertErrno("EROFS", () => sys.rename(at(name), at("other")));
      assert.deepEqual(trees(pool, "top"), before);
    }));

  it("spares a hidden file of another type", () =>
    withPool({ branches: 2 }, (pool) => {
      const hidden = { removed: "file", replaced: "file", "unlinked/f": "" };
      const at = lay(pool, "top", [{ "removed/": "", "replaced/": "", "d/f": "", unlinked: "" }, hidden]);
      sys.rmdir(at("removed"));
      sys.rename(at("d"), at("replaced"));
      sys.unlink(at("unlinked"));
      assert.deepEqual(trees(pool, "top"), [{ "replaced/f": "" }, hidden]);
    }));
});

describe("a power cut", () => {
  for (const fs of ["ext4", "xfs"] as const) {
    it(`after a replace across branches of ${fs} leaves the new one, and no old one in front of it`, () =>
      withPool({ branches: [{ fs }, { fs }] }, async (pool) => {
        const [front, back] = pool.branches;
        writeTree(front, { hiding: "old" });
        writeTree(back, { hidden: "old", "directory/": "" });
        syncDisks(front, back);
        writeTree(back, { c: "new" });
        sys.rename(pool.path("c"), pool.path("hiding"));
        writeTree(front, { a: "new", "b/": "" });
        sys.rename(pool.path("a"), pool.path("hidden"));
        sys.rename(pool.path("b"), pool.path("directory"));
        syncDisks(back);
        cutPower(front, back);
        await pool.kill();
        await reboot(front, back);
        assert.deepEqual(trees(pool), [{ hidden: "new", "directory/": "" }, { hiding: "new" }]);
      }));
  }

  it("may leave names set aside, which are not listed, and which rmdir settles without losing any", () =>
    withPool({ branches: 2 }, (pool) => {
      const long = "n".repeat(255);
      const left = { "d/.mergerfs.aside1.0000002a.f": "only copy", [`d/.mergerfs.aside1.0000002b/${long}`]: "long" };
      const others = { "d/.mergerfs.aside1.0000002c.f": "only copy", "e/.mergerfs.aside1.0000002d.f": "first" };
      const at = lay(pool, "top", [{ ...left, "e/.mergerfs.aside1.0000002e.f": "second" }, others]);
      assert.deepEqual(readTree(at("")), { "d/": "", "e/": "" });
      for (const name of ["d", "e"]) assertErrno("ENOTEMPTY", () => sys.rmdir(at(name)));
      assert.deepEqual(trees(pool, "top"), [
        { "d/f": "only copy", [`d/${long}`]: "long", "e/f": "second" },
        { "d/": "", "e/f.recovered-2d": "first" },
      ]);
    }));
});

describe("a directory's flags", () => {
  const spec = { branches: [{ fs: "ext4" as const }, { fs: "ext4" as const }], options: "category.create=ff" };

  it("break no create below it, leave no litter, and reach its clones", () =>
    withPool(spec, async (pool) => {
      await pool.sh(`
        mkdir -p $B1/log/sub $B1/fixed/sub $B0/fixed $B1/exact; chmod 751 $B1/log/sub
        chattr +a log; chattr +i fixed; chattr +S exact
        touch log/sub/f fixed/sub/f exact/f`);
      assert.deepEqual(trees(pool), [
        { "log/sub/f": "", "fixed/": "", "exact/f": "" },
        { "log/sub/": "", "fixed/sub/f": "", "exact/": "" },
      ]);
      assert.equal(await pool.sh("stat -c %a $B0/log/sub"), "751");
      assert.match(await pool.sh("lsattr $B0/exact/f"), /^-*S/);
    }));
});
