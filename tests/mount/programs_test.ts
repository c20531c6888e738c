import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { sharedPool } from "../support/shared_pool.ts";
import { differences, growTree } from "../support/upkeep.ts";

describe("real programs, on three ext4 branches with default options", () => {
  const shared = sharedPool({ branches: Array(3).fill({ fs: "ext4", size: "128M" }) });

  it("rsync copies a tree of every kind of file exactly, over all branches, and rm leaves none of it", () =>
    shared(async (pool) => {
      const source = `${pool.directory}/source`;
      Deno.mkdirSync(source);
      await growTree(source, 300);
      await pool.sh('rsync -aHAXS "$1/" tree/', { args: [source] });
      assert.deepEqual(await differences(source, pool.path("tree")), []);
      for (const branch of pool.branches) {
        assert.ok(Number(await pool.sh('find "$1" -type f | wc -l', { args: [branch] })) > 30, branch);
      }
      await pool.sh("rm -r tree");
      assert.deepEqual(pool.where("tree"), []);
    }));

  it("git commits, clones, collects garbage and finds nothing wrong", () =>
    shared(async (pool) => {
      const script = `
        git init -q origin; cd origin; mkdir d{0..3}
        for commit in 1 2 3; do
          for i in {1..12}; do echo "$commit $i" {1..500} > d$((i % 4))/f$i; done
          git add .; git -c user.name=test -c user.email=test@example.com commit -qm $commit
        done
        cd ..; git clone -q origin linked; git clone -q --no-local linked packed
        for clone in linked packed; do
          git -C $clone gc -q --prune=now; git -C $clone fsck --strict; git -C $clone status --porcelain
          diff -r -x .git origin $clone; git -C $clone rev-list --count HEAD
        done`;
      assert.equal(await pool.sh(script, { env: { GIT_CONFIG_GLOBAL: "/dev/null" }, seconds: 90 }), "3\n3");
    }));

  it("SQLite in WAL mode keeps every row of two writers", () =>
    shared(async (pool) => {
      assert.equal(await pool.sh("sqlite3 db 'pragma journal_mode=wal; create table t(a)'"), "wal");
      const stdin = ".timeout 30000\n" + "insert into t values(randomblob(3000));\n".repeat(150);
      await Promise.all([1, 2].map(() => pool.sh("sqlite3 -bail db", { stdin })));
      assert.equal(await pool.sh("sqlite3 db 'select count(*) from t; pragma integrity_check'"), "300\nok");
    }));

  it("fio verifies random writes, through write, mmap and O_DIRECT", () =>
    shared((pool) =>
      pool.sh(`fio --size=4M --rw=randwrite --verify=crc32c --verify_fatal=1 --verify_state_save=0 --thread \\
        --name=plain --bsrange=512-64k --name=mapped --ioengine=mmap --name=direct --direct=1 \\
        --name=queued --direct=1 --ioengine=libaio --iodepth=8`)
    ));

  it("a copied executable runs, is busy meanwhile, and can be replaced", () =>
    shared(async (pool) => {
      await assert.rejects(pool.sh("cp /bin/bash program; ./program -c 'echo > program'"), /Text file busy/);
      assert.equal(await pool.sh("./program -c 'cp /bin/echo new; mv new program; ./program ran; :'"), "ran");
    }));
});
