/** The upkeep commands on untidy disks: they keep to each branch's own files, and count each file and disk once. */
import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import {
  bindMount,
  mergerfs,
  mountFilesystem,
  readTree,
  sh,
  unplug,
  withDisposableSystem,
  withPool,
  writeTree,
} from "../support/mod.ts";
import { command } from "../support/upkeep.ts";

const SMALL = { size: "20M" };

describe("what is mounted inside a branch", () => {
  it("keeps its files under every command, which says so", () =>
    withPool({ branches: [SMALL, { ...SMALL, files: { "d/home/twin": "t" } }] }, async (pool) => {
      const home = `${pool.directory}/home`;
      await mountFilesystem(home);
      writeTree(home, { photo: "p", twin: "t" });
      bindMount(home, pool.branch(0, "d/home"));
      await pool.sh("head -c 9M /dev/zero > $B0/z");
      for (
        const [status, name, ...args] of [
          [1, "balance", pool.root, "--exclude", "z"],
          [0, "dedup", pool.root, "--keep", "newest"],
          [0, "fsck", pool.path("d/home")],
          [0, "tier", pool.root, "--from", pool.branch(0), "--older-than", "0s"],
          [0, "consolidate", pool.path("d"), "--to", pool.branch(1)],
          [1, "drain", pool.root, pool.branch(0)],
        ] as const
      ) {
        const said = await command(status, name, ...args, "-e");
        assert.match(said, /passed over \S*branch0\/d\/home: another filesystem/, name);
        assert.doesNotMatch(said, /is empty|being changed/);
        assert.deepEqual([readTree(home), pool.where("d/home/twin")], [{ photo: "p", twin: "t" }, [0, 1]], name);
      }
      assert.deepEqual(pool.where("z"), [1]);
    }));

  it("gets no file, and is not counted as a copy", () =>
    withPool({ branches: [{ files: { "d/f": "1" } }, {}, { size: "8M" }] }, async (pool) => {
      await mountFilesystem(pool.branch(1, "d"));
      const said = await command(
        1,
        "tier",
        pool.root,
        "--from",
        pool.branch(0),
        "--to",
        pool.branch(1),
        "--below",
        "0",
        "-e",
      );
      assert.match(said, /left \S*d\/f: .* is a mount/);
      await pool.sh("cp -p $B0/d/f $B1/d");
      await command(0, "dup", pool.root, "-e");
      assert.deepEqual(pool.where("d/f"), [0, 1, 2]);
    }));

  it("stays when it is a directory or a file of the branch itself, under both of its names", () =>
    withPool({ branches: [{ files: { "d/f": "1", file: "2", cover: "", free: "3" } }, {}] }, async (pool) => {
      bindMount(pool.branch(0, "d"), pool.branch(0, "view"));
      await pool.sh("mount --bind $B0/file $B0/cover");
      assert.match(await command(1, "drain", pool.root, pool.branch(0), "-e"), /branch0\/d: it is also mounted/);
      assert.deepEqual(readTree(pool.branch(1)), { free: "3" });
      assert.equal(await pool.sh("cat d/f view/f file cover"), "1122");
    }));
});

describe("one directory behind two branches", () => {
  it("is left to the inner branch, when one lies in the other", () =>
    withPool({
      branches: [{ files: { "inner/film": "f", own: "o" } }, {}],
      list: ([outer, other]) => [outer, `${outer}/inner`, other],
    }, async (pool) => {
      const said = await command(1, "drain", pool.root, pool.branch(0), "--to", pool.branch(1), "-e");
      assert.match(said, /inner: it is another branch/);
      assert.deepEqual(pool.branches.map((path) => readTree(path)), [{ "inner/film": "f" }, { own: "o" }]);
    }));

  it("is one copy to dup and dedup, moves once, and cannot be drained", () =>
    withPool({ branches: [{ ...SMALL, files: { "d/f": "1" } }, {}, SMALL] }, async (pool) => {
      bindMount(pool.branch(0), pool.branch(1));
      assert.match(await command(0, "dedup", pool.root), /branch1: it is the same directory[^]*Nothing to do/);
      assert.match(await command(1, "drain", pool.root, pool.branch(0), "-e"), /same directory as .*branch1/);
      assert.match(await command(0, "dup", pool.root, "-e"), /made 1 copy/);
      assert.deepEqual(readTree(pool.branch(2)), { "d/f": "1" });
      await pool.sh("head -c 2M /dev/zero | tee $B0/a > $B0/b");
      assert.match(await command(0, "balance", pool.root, "-e"), /moved 1 file/);
    }));

  it("is not looked at again through a pool that is a branch", () =>
    withPool({ branches: [{ files: { f: "1" } }] }, async (inner) => {
      await withPool({ branches: 1, list: ([spare]) => [inner.root, inner.branch(0), spare] }, async (pool) => {
        assert.match(await command(0, "dedup", pool.root, "-e"), /it is a pool that has some[^]*Nothing to do/);
        await command(0, "dup", pool.root, "-e");
        assert.deepEqual([inner.where("f"), pool.where("f")], [[0], [0]]);
      });
    }));
});

describe("btrfs", () => {
  it("has its subvolumes drained, and its snapshots left", () =>
    withPool({ branches: [{ fs: "btrfs" }, {}] }, async (pool) => {
      await pool.sh(`cd $B0; btrfs subvolume create data; echo 1 > data/f
        btrfs subvolume snapshot -r data frozen; btrfs subvolume snapshot data writable`);
      await command(0, "consolidate", pool.path("data"), "--to", pool.branch(1), "-e");
      assert.deepEqual([pool.where("data"), pool.where("data/f")], [[0, 1], [1]]);
      const said = await command(1, "drain", pool.root, pool.branch(0), "-e");
      assert.equal(said.match(/(frozen|writable): it is a btrfs snapshot/g)?.length, 2);
      assert.deepEqual(readTree(pool.branch(0)), { "frozen/f": "1\n", "writable/f": "1\n" });
      assert.deepEqual(readTree(pool.branch(1)), { "data/f": "1\n" });
    }));

  it("is one disk, whichever subvolumes are branches", () =>
    withPool({
      branches: [{ fs: "btrfs" }, { size: "8M" }],
      before: ([cwd]) => sh("btrfs subvolume create a; btrfs subvolume create b; echo 1 > a/f", { cwd }),
      list: ([disk, other]) => [`${disk}/a`, `${disk}/b`, other],
    }, async (pool) => {
      await command(0, "dup", pool.root, "-e");
      assert.deepEqual([pool.where("b/f"), pool.where("f")], [[], [1]]);
      assert.match(await command(1, "dup", pool.root, "-c", "3", "-e"), /no branch that it could go to/);
    }));
});

describe("a disk that is not mounted", () => {
  it("is not called empty or sound, and gets nothing", () =>
    withPool({ branches: [{ files: { precious: "p" } }, { files: { f: "1" } }, { size: "8M" }] }, async (pool) => {
      const plugIn = await unplug(pool.branch(0));
      assert.match(await command(1, "drain", pool.root, pool.branch(0), "-e"), /is not mounted: mount it/);
      assert.match(await command(1, "drain", pool.root, pool.branch(1), "--to", pool.branch(0), "-e"), /not mounted/);
      assert.match(await command(1, "consolidate", pool.root, "--to", pool.branch(0), "-e"), /not mounted/);
      assert.match(await command(1, "fsck", pool.root), /passed over \S*branch0: its disk is not mounted/);
      assert.match(await command(0, "why", pool.path("precious")), /branch0 was not searched/);
      for (const name of ["dup", "balance", "mktrash"]) {
        assert.match((await mergerfs([name, pool.root, "-e"])).stdout, /branch0: its disk is not mounted/, name);
      }
      assert.deepEqual(readTree(pool.branch(0)), {});
      plugIn();
    }));
});

describe("SnapRAID's files", () => {
  it("stay on each disk, known by their names or from its configuration", () => {
    const names = ["snapraid.content", ".snapraid.content.lock", "p/snapraid.2-parity", "state", "state.tmp", "part2"];
    const files = Object.fromEntries(names.map((name) => [name, "same"]));
    return withDisposableSystem(() =>
      withPool({ branches: [{ files: { ...files, "table.content": "t" } }, { files }, {}] }, async (pool) => {
        await pool.sh(`printf 'content %s/state\\r\\n 2-parity /a,%s/part2\\n' $B0 $B1 > /etc/snapraid.conf`);
        await command(0, "dedup", pool.root, "-e");
        await command(0, "dup", pool.root, "-c", "3", "--exclude", "table.content", "-e");
        assert.match(await command(0, "drain", pool.root, pool.branch(0), "-e"), /holds only SnapRAID's files/);
        assert.deepEqual([readTree(pool.branch(0)), names.map((name) => pool.where(name))], [
          files,
          names.map(() => [0, 1]),
        ]);
      })
    );
  });
});
