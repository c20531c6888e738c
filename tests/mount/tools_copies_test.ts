/** fsck, dedup, dup and mktrash, and the names of mergerfs's own tools. */
import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import {
  EXECUTABLE,
  mergerfs,
  type Pool,
  readTree,
  run,
  scratchDirectory,
  sh,
  withPool,
  writeTree,
} from "../support/mod.ts";
import { command } from "../support/upkeep.ts";

/** `twin` is the same on both branches. `liar` has the same size and mtime on both, and other bytes. */
const withTwins = (body: (pool: Pool) => unknown) =>
  withPool(
    { branches: [{ files: { twin: "same", liar: "ours" } }, { files: { twin: "same", liar: "else" } }, {}] },
    async (pool) => {
      await pool.sh("touch -d 2020-01-01 $B0/* $B1/*");
      await body(pool);
    },
  );

describe("fsck", () => {
  it("finds different bytes behind the same size and mtime only when asked to compare", () =>
    withTwins(async (pool) => {
      assert.match(await command(0, "fsck", pool.root), /Checked 2 names: no problem/);
      assert.match(await command(1, "fsck", pool.root, "--compare"), /\/liar: copies differ in content[^]*1 problem/);
    }));

  it("reports type, owner, mode, size and a symlink's target", () =>
    withPool({
      branches: [{ files: { t: "", "d/": "", s: "1", l: "-> a" } }, {
        files: { "t/": "", "d/": "", s: "22", l: "-> b" },
      }],
    }, async (pool) => {
      await pool.sh("chown 1500 $B1/d; chmod 700 $B1/d");
      assert.deepEqual((await command(1, "fsck", pool.root)).match(/^\/.*/gm), [
        "/l: copies differ in content",
        "/s: copies differ in size",
        "/d: copies differ in owner, mode",
        "/t: copies differ in type",
      ]);
    }));

  it("repairs owner and mode with --fix --execute, and never where the contents differ", () =>
    withTwins(async (pool) => {
      await pool.sh("chown 1500:2000 $B1/*; chmod 4700 $B1/*; touch $B1/*");
      const modes = () => pool.sh("stat -c '%u:%g %a' $B0/twin $B0/liar");
      assert.match(await command(1, "fsck", pool.root, "--fix", "newest"), /--execute repairs 1/);
      assert.equal(await modes(), "0:0 644\n0:0 644");
      assert.match(await command(1, "fsck", pool.root, "--fix", "newest", "-e"), /2 problems, 1 repaired/);
      assert.equal(await modes(), "1500:2000 4700\n0:0 644");
      assert.equal(await pool.sh("cat $B0/liar $B1/liar"), "ourselse");
    }));

  it("reports what a killed move left, and clears it with --execute", () =>
    withPool({ branches: [{ files: { f: "whole" } }, {}] }, async (pool) => {
      writeTree(pool.branch(1), { ".mergerfs.moves/job/0": "wh" });
      assert.match(await command(1, "fsck", pool.root), /\.mergerfs\.moves\/job: left by a move/);
      await command(0, "fsck", pool.root, "-e");
      assert.deepEqual(pool.branches.map((path) => readTree(path)), [{ f: "whole" }, {}]);
    }));
});

describe("dedup", () => {
  it("removes the hidden one of identical copies, and neither of two that differ", () =>
    withTwins(async (pool) => {
      assert.match(await command(1, "dedup", pool.root), /remove .*branch1\/twin/);
      assert.deepEqual(pool.where("twin"), [0, 1]);
      assert.match(await command(1, "dedup", pool.root, "-e"), /liar: another branch has something different/);
      assert.deepEqual([pool.where("twin"), pool.where("liar")], [[0], [0, 1]]);
    }));

  it("keeps the copy that --keep names, of three", () =>
    withTwins(async (pool) => {
      await pool.sh("cp $B0/twin $B2/");
      await command(0, "dedup", pool.root, "--keep", "newest", "--exclude", "liar", "-e");
      assert.deepEqual([pool.where("twin"), await pool.sh("cat twin")], [[2], "same"]);
    }));

  it("parts no hard links, and removes nothing from RO or from under a writer", () =>
    withPool({
      branches: [{ files: { a: "1", w: "3" } }, { files: { a: "1", b: "2", w: "3" } }, {
        mode: "RO",
        files: { b: "2" },
      }],
    }, async (pool) => {
      await pool.sh("ln $B0/a $B0/link; touch -d 2001-01-01 $B0/* $B2/*");
      using _writer = Deno.openSync(pool.path("w"), { append: true });
      await command(1, "dedup", pool.root, "--keep", "newest", "-e");
      assert.deepEqual(["a", "b", "w"].map((name) => pool.where(name)), [[0, 1], [1, 2], [0, 1]]);
    }));

  it("does not take one directory that is mounted twice for two copies", () =>
    withPool({ branches: [{ files: { only: "copy" } }, {}] }, async (pool) => {
      await pool.sh("mount --bind $B0 $B1");
      await mergerfs(["dedup", pool.root, "-e"]);
      await mergerfs(["drain", pool.root, pool.branch(0), "-e"]);
      assert.deepEqual(readTree(pool.branch(0)), { only: "copy" });
    }));
});

describe("dup", () => {
  it("keeps as many copies as asked, with their hard links, and prunes to fewer", () =>
    withPool({ branches: [{}, { files: { "d/f": "data", other: "o" } }, {}, {}] }, async (pool) => {
      await pool.sh("ln $B1/d/f $B1/d/g; echo more > $B1/d/h");
      assert.match(await command(0, "dup", pool.path("d"), "-c", "3"), /Would make 4 copies/);
      await command(0, "dup", pool.path("d"), "-c", "3", "-e");
      assert.deepEqual([pool.where("d/f").length, pool.where("d/h").length, pool.where("other")], [3, 3, [1]]);
      for (const index of pool.where("d/f")) await pool.sh(`cd $B${index}/d; test f -ef g; grep -qx data f`);
      assert.match(await command(0, "dup", pool.path("d"), "-c", "3", "-e"), /Nothing to do/);
      await command(0, "dup", pool.path("d"), "--prune", "-e");
      assert.deepEqual(["d/f", "d/g", "d/h"].map((name) => pool.where(name).length), [2, 2, 2]);
      assert.match(await command(1, "dup", pool.root, "-c", "5"), /the pool has 4/);
    }));

  it("reports copies that have come to differ, and overwrites neither", () =>
    withTwins(async (pool) => {
      await pool.sh("echo ' and more' >> twin");
      assert.match(await command(1, "dup", pool.root, "-e"), /twin: another branch has something different/);
      assert.equal(await pool.sh("cat $B0/twin $B1/twin"), "same and more\nsame");
    }));
});

describe("mktrash", () => {
  it("lets a user trash a file by rename under a policy that preserves paths", () =>
    withPool(
      { branches: [{}, { files: { "home/f": "x" } }, { mode: "RO" }], options: "category.create=epff" },
      async (pool) => {
        await pool.sh("chown -R 1500 home");
        await command(0, "mktrash", pool.root, "--user", "1500");
        assert.deepEqual(pool.where(".Trash"), []);
        await command(0, "mktrash", pool.root, "--user", "1500", "-e");
        assert.deepEqual(pool.where(".Trash/1500/info"), [0, 1]);
        const rename = `python3 -c 'import os; os.rename("home/f", ".Trash/1500/files/f")'; stat -c %a .Trash`;
        assert.equal(await pool.sh(rename, { user: { uid: 1500 } }), "1777");
      },
    ));

  it("follows no symlink that stands in its way", () =>
    withPool({ branches: [{ files: { ".Trash": "-> d", "d/": "" } }] }, async (pool) => {
      assert.match(await command(1, "mktrash", pool.root, "-e"), /left .*\.Trash/);
      assert.deepEqual(readTree(pool.branch(0, "d")), {});
    }));
});

describe("under the names of mergerfs's tools", () => {
  async function called(name: string, status: number, ...args: string[]): Promise<string> {
    const link = `${scratchDirectory()}/${name}`;
    Deno.symlinkSync(EXECUTABLE, link);
    const { code, stdout, stderr } = await run([link, ...args]);
    assert.equal(code, status, stdout + stderr);
    return stdout;
  }

  it("mergerfs.balance acts at once, and takes -e to exclude", () =>
    withPool({ branches: [{ size: "20M" }, { size: "20M" }] }, async (pool) => {
      await pool.sh("head -c 2M /dev/zero | tee $B0/{a.tmp,b.tmp,c} > $B0/d; echo x > $B0/0");
      await called("mergerfs.balance", 0, "-p", "1", "-e", "*.tmp", "-s", "1M", "-S", "1G", pool.root);
      assert.equal(await pool.sh("ls $B1"), "c\nd");
    }));

  it("mergerfs.fsck and fsck.mergerfs repair with -f", () =>
    withTwins(async (pool) => {
      await pool.sh("chown 1500 $B1/twin; echo longer >> $B1/liar");
      assert.doesNotMatch(await called("fsck.mergerfs", 1, "-a", "-v", "-s", pool.root), /liar/);
      await called("mergerfs.fsck", 0, "-s", "-f", "nonroot", pool.root);
      assert.equal(Deno.statSync(pool.branch(0, "twin")).uid, 1500);
    }));

  it("fsck.mergerfs succeeds at boot, when the pool is not mounted", async () => {
    const script = 'ln -s "$1" fsck.mergerfs; shift; PATH=$PWD:$PATH fsck -T -t mergerfs "$@" 2>&1';
    for (const args of [["-a", "-C3", "/mnt/disk*:/mnt/ssd"], ["-f", "-y", scratchDirectory()]]) {
      assert.equal(await sh(script, { cwd: scratchDirectory(), args: [EXECUTABLE, ...args] }), "");
    }
  });

  it("mergerfs.dedup and mergerfs.dup take their flags, and lose no different copy", () =>
    withTwins(async (pool) => {
      await called("mergerfs.dedup", 0, "-i", "same-time", "-e", pool.root);
      await called("mergerfs.dedup", 0, "-i", "different-hash", "-d", "newest", "-s", "-e", pool.root);
      assert.deepEqual(pool.where("twin"), [0, 1]);
      await called("mergerfs.dedup", 1, "-vv", "-d", "largest", "-e", pool.root);
      assert.deepEqual([pool.where("twin"), pool.where("liar")], [[0], [0, 1]]);
      await called("mergerfs.dup", 0, "-c", "3", "-d", "oldest", "-E", "liar", "-e", pool.root);
      assert.deepEqual(pool.where("twin"), [0, 1, 2]);
    }));

  it("mergerfs.consolidate gathers each directory, and mergerfs.mktrash acts at once", () =>
    withPool({ branches: [{ files: { "d/1": "long" } }, { files: { "d/2": "2" } }] }, async (pool) => {
      await called("mergerfs.consolidate", 0, "-M", "2", "-e", pool.root);
      assert.deepEqual(pool.where("d/2"), [1]);
      await called("mergerfs.consolidate", 0, "-e", pool.root);
      await called("mergerfs.mktrash", 0, pool.root);
      assert.deepEqual([pool.where("d/2"), pool.where(".Trash")], [[0], [0, 1]]);
    }));

  it("mergerfs.ctl shows and changes the pool", () =>
    withPool({ branches: 2 }, async (pool) => {
      const ctl = (...args: string[]) => called("mergerfs.ctl", 0, "-m", pool.root, ...args);
      await ctl("remove", "path", pool.branch(0));
      await ctl("add", "path", pool.branch(0));
      assert.equal(
        await ctl("info"),
        `- mount: ${pool.root}\n  version: ${pool.get("version")}\n  pid: ${pool.pid}\n  srcmounts:\n` +
          `    - ${pool.branch(1)}\n    - ${pool.branch(0)}\n`,
      );
      await ctl("set", "category.create", "lfs");
      assert.equal(await ctl("get", "func.mkdir"), "lfs\n");
      assert.match(await ctl("list", "options"), /^minfreespace$/m);
    }));
});
