/** balance, tier and consolidate. */
import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { type BranchSpec, type Pool, python, readTree, withPool } from "../support/mod.ts";
import { command } from "../support/upkeep.ts";

const KIB = 1024;
const SMALL = { size: "20M" };

/** Writes files of the given sizes in KiB, ten to a directory. */
const fill = (directory: string, sizes: number[]) =>
  python(
    `
    for i, size in enumerate(sys.argv[2:]):
        os.makedirs(f"{sys.argv[1]}/{i // 10}", exist_ok=True)
        open(f"{sys.argv[1]}/{i // 10}/{i}", "wb").write(os.urandom(int(size) * 1024))`,
    { args: [directory, ...sizes.map(String)] },
  );

async function used(pool: Pool): Promise<number[]> {
  const lines = (await pool.sh(`df -B1 --output=used,avail ${pool.branches.join(" ")}`)).split("\n").slice(1);
  return lines.map((line) => line.trim().split(/ +/).map(Number)).map(([taken, free]) => 100 * taken / (taken + free));
}

const checksums = (pool: Pool) => pool.sh("find . -type f -exec md5sum {} + | sort");

describe("balance", () => {
  it("brings 90, 10 and 0 per cent within range by moving little more than it must, and only once", () =>
    withPool({ branches: [SMALL, SMALL, SMALL] }, async (pool) => {
      await fill(pool.branch(0, "a"), [...Array.from({ length: 128 }, (_, i) => 52 + i % 4 * 40), 4096]);
      await fill(pool.branch(1, "b"), Array(16).fill(128));
      assert.deepEqual(await used(pool), [90, 10, 0]);
      const before = await checksums(pool);
      assert.match(await command(0, "balance", pool.root), /Would move/);
      assert.deepEqual(await used(pool), [90, 10, 0]);

      const moved = Number(/moved \d+ files \((\d+)M\)/.exec(await command(0, "balance", pool.root, "-e"))![1]);
      const shares = await used(pool);
      assert.ok(Math.max(...shares) - Math.min(...shares) <= 2, `${shares}`);
      assert.ok(moved <= 1.2 * 20 * (0.9 - 1 / 3), `${moved}M`);
      assert.equal(await checksums(pool), before);
      assert.match(await command(0, "balance", pool.root, "-e"), /Nothing to do/);
    }));

  it("moves a seeding file and its link in the library together, as one inode", () =>
    withPool({ branches: [SMALL, SMALL] }, async (pool) => {
      await fill(pool.branch(0, "seeding"), Array(8).fill(KIB));
      await pool.sh("cp -al $B0/seeding $B0/library");
      await command(0, "balance", pool.path("library"), "-e");
      assert.deepEqual(await used(pool), [20, 20]);
      await pool.sh(
        "for b in $B0 $B1; do for f in $b/seeding/0/*; do test $f -ef $b/library/0/${f##*/}; done; done",
      );
    }));

  it("takes nothing from RO, gives nothing to NC, and stops at minfreespace", () =>
    withPool({
      branches: [{ ...SMALL, mode: "RO" }, SMALL, { ...SMALL, mode: "NC" }, { ...SMALL, mode: "RW,16M" }],
    }, async (pool) => {
      await fill(pool.branch(0, "a"), Array(18).fill(KIB));
      await fill(pool.branch(1, "b"), Array(16).fill(KIB));
      assert.match(await command(1, "balance", pool.root, "-e"), /50% apart/);
      assert.deepEqual(await used(pool), [90, 65, 0, 15]);
    }));

  it("does not pass one large file back and forth", () =>
    withPool({ branches: [SMALL, SMALL] }, async (pool) => {
      await fill(pool.branch(0), [10 * KIB]);
      assert.match(await command(1, "balance", pool.root, "-e"), /Nothing to do/);
      assert.match(await command(0, "balance", pool.root, "--range", "50%"), /Nothing to do/);
      assert.match(await command(2, "balance", pool.root, "--range", "many"), /--range: it takes a percentage/);
    }));

  it("passes over a file that is being written, and moves another", () =>
    withPool({ branches: [SMALL, SMALL] }, async (pool) => {
      await fill(pool.branch(0), [4 * KIB, 4 * KIB]);
      using _writer = Deno.openSync(pool.path("0/0"), { append: true });
      assert.match(await command(0, "balance", pool.root, "-e"), /left .*0\/0: it is being changed/);
      assert.deepEqual([pool.where("0/0"), pool.where("0/1")], [[0], [1]]);
    }));
});

describe("tier", () => {
  /** Ten files of 1M on the fast branch: file N was written long ago, and read N days and a half ago. */
  const withTiers = (body: (pool: Pool, tier: (status: number, ...flags: string[]) => Promise<string>) => unknown) =>
    withPool({ branches: [SMALL, {}] }, async (pool) => {
      await fill(pool.branch(0), Array(10).fill(KIB));
      await pool.sh(
        'cd $B0/0; touch -d 2001-01-01 *; for n in *; do touch -a -d "$((n * 24 + 12)) hours ago" $n; done',
      );
      await body(pool, (status, ...flags) => command(status, "tier", pool.root, "--from", pool.branch(0), ...flags));
    });
  const onFast = (pool: Pool) => pool.sh("cd $B0/0; echo *");

  it("moves what was not read or written for --older-than, and keeps its times", () =>
    withTiers(async (pool, tier) => {
      await pool.sh("touch -m $B0/0/9");
      const times = await pool.sh("stat -c '%x %y' $B0/0/8");
      await tier(0, "--older-than", "7d", "-e");
      assert.equal(await onFast(pool), "0 1 2 3 4 5 6 9");
      assert.equal(await pool.sh("stat -c '%x %y' $B1/0/8"), times);
    }));

  it("moves the oldest until the branch is --below a share, and no more", () =>
    withTiers(async (pool, tier) => {
      assert.match(await tier(0, "--below", "32"), /Would move 4 files[^]*would be 30% used/);
      await tier(0, "--below", "32", "--older-than", "8d", "-e");
      assert.equal(await onFast(pool), "0 1 2 3 4 5");
      await pool.sh("touch -d 2001-01-01 $B0/0/*");
      await tier(0, "--below", "22", "-e");
      assert.deepEqual((await used(pool))[0], 20);
    }));

  it("says when the share is out of reach, and wants to be told what to move", () =>
    withTiers(async (_, tier) => {
      assert.match(await tier(1, "--below", "10", "--include", "3", "-e"), /45% used: no more can be moved/);
      assert.match(await tier(2), /--older-than or --below/);
      assert.match(await tier(2, "--older-than", "30"), /such as 30d/);
    }));
});

describe("consolidate", () => {
  const branches: BranchSpec[] = [
    { files: { "music/a/1": "long enough to count", "music/b/1": "1", "else": "e" } },
    { files: { "music/a/2": "2", "music/b/2": "the longer", "music/empty/": "" } },
    {},
  ];

  it("gathers a tree on the branch that has the most of it, or on --to", () =>
    withPool({ branches }, async (pool) => {
      const before = readTree(pool.root);
      await command(0, "consolidate", pool.path("music"), "-e");
      assert.deepEqual(pool.where("music"), [0]);
      await command(0, "consolidate", pool.path("music"), "--to", pool.branch(2), "-e");
      assert.deepEqual([pool.where("music"), pool.where("else"), readTree(pool.root)], [[2], [0], before]);
    }));

  it("gathers each directory by itself with --each", () =>
    withPool({ branches }, async (pool) => {
      assert.match(await command(0, "consolidate", pool.root, "--each", "--max-files", "1", "-e"), /Nothing to do/);
      await command(0, "consolidate", pool.root, "--each", "-e");
      assert.deepEqual(["a/1", "a/2", "b/1", "b/2"].map((name) => pool.where(`music/${name}`)), [[0], [0], [1], [1]]);
    }));

  it("moves nothing when no branch has room for all of it", () =>
    withPool({ branches: [{ size: "4M" }, { size: "4M" }] }, async (pool) => {
      await pool.sh("mkdir $B0/d $B1/d; head -c 1M /dev/zero | tee $B0/d/{1,2} $B1/d/{3,4} > $B1/d/5");
      assert.match(await command(1, "consolidate", pool.path("d"), "-e"), /has room/);
      assert.equal(await pool.sh("ls $B0/d"), "1\n2");
    }));
});
