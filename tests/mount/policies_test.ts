import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { POLICIES } from "../../src/policies/table.ts";
import { assertErrno, type Pool, sys, withPool, writeTree } from "../support/mod.ts";
import { sharedPool } from "../support/shared_pool.ts";

const MiB = 2 ** 20;

/**
 * Every measure has another winner on the whole pool (2, 1, 3, 4), and again among the branches that have `kept`
 * (5 to 8), so no policy can pass for another.
 */
const BRANCHES = [
  { size: 40, used: 10 },
  { size: 12, used: 8 }, // The least free space.
  { size: 400, used: 12 }, // The most free space.
  { size: 10, used: 1 }, // The least used space.
  { size: 200, used: 2 }, // The least used share.
  { size: 30, used: 6 },
  { size: 300, used: 9 },
  { size: 14, used: 7 },
  { size: 20, used: 3 },
];
const EVERY = [...BRANCHES.keys()];
const KEPT = [5, 6, 7, 8];

/** Where a new directory goes: when its parent is on the branches `KEPT`, and when only its grandparent is. */
const FIXED: Record<string, [number[], number[] | "EROFS"]> = {
  ff: [[0], [0]],
  epff: [[5], "EROFS"],
  all: [EVERY, EVERY],
  epall: [KEPT, "EROFS"],
  mfs: [[2], [2]],
  epmfs: [[6], "EROFS"],
  mspmfs: [[6], [6]],
  lfs: [[1], [1]],
  eplfs: [[7], "EROFS"],
  msplfs: [[7], [7]],
  lus: [[3], [3]],
  eplus: [[8], "EROFS"],
  msplus: [[8], [8]],
  lup: [[4], [4]],
  newest: [[7], "EROFS"],
};

const RANDOM = {
  rand: { among: EVERY, weighted: false, climbs: true },
  eprand: { among: KEPT, weighted: false, climbs: false },
  pfrd: { among: EVERY, weighted: true, climbs: true },
  eppfrd: { among: KEPT, weighted: true, climbs: false },
  msppfrd: { among: KEPT, weighted: true, climbs: true },
};

/** Chooses a policy, and gives it a directory on the branches `KEPT` whose `deep` is only on a branch that is NC. */
function begin(pool: Pool, policy: string): string {
  pool.set("category.create", policy);
  for (const index of KEPT) {
    Deno.mkdirSync(pool.branch(index, policy));
    Deno.utimeSync(pool.branch(index, policy), 1000, index === 7 ? 2000 : 1000);
  }
  writeTree(pool.branch(BRANCHES.length), { [`${policy}/deep/`]: "" });
  Deno.utimeSync(pool.branch(BRANCHES.length, policy), 1000, 3000);
  return policy;
}

const touch = (path: string) => sys.close(sys.open(path, sys.O_CREAT | sys.O_WRONLY));

describe("create policies, on branches of different sizes", () => {
  const shared = sharedPool({
    branches: [...BRANCHES.map(({ size }) => ({ size: size * MiB })), { mode: "NC", size: "900M" }],
    before: (branches) =>
      BRANCHES.forEach(({ used }, index) => Deno.writeFileSync(`${branches[index]}/used`, new Uint8Array(used * MiB))),
  });

  it("are all tested here", () => {
    assert.deepEqual([...Object.keys(FIXED), ...Object.keys(RANDOM), "erofs"].sort(), Object.keys(POLICIES).sort());
  });

  for (const [policy, [near, far]] of Object.entries(FIXED)) {
    it(`${policy} picks ${near}, and ${far} where no branch that takes files has the parent`, () =>
      shared((pool) => {
        const top = begin(pool, policy);
        sys.mkdir(pool.path(`${top}/directory`));
        sys.symlink("x", pool.path(`${top}/symlink`));
        sys.mknod(pool.path(`${top}/fifo`), 0o10644);
        for (const name of ["directory", "symlink", "fifo"]) assert.deepEqual(pool.where(`${top}/${name}`), near, name);
        touch(pool.path(`${top}/file`));
        assert.deepEqual(pool.where(`${top}/file`), [near[0]]);

        const deep = () => sys.mkdir(pool.path(`${top}/deep/directory`));
        if (far === "EROFS") return assertErrno(far, deep);
        deep();
        assert.deepEqual(pool.where(`${top}/deep/directory`), far);
      }));
  }

  for (const [policy, { among, weighted, climbs }] of Object.entries(RANDOM)) {
    it(`${policy} spreads files over ${among}, ${weighted ? "by free space" : "evenly"}`, () =>
      shared((pool) => {
        const [top, files] = [begin(pool, policy), 600];
        for (let i = 0; i < files; i++) touch(pool.path(`${top}/f${i}`));
        const weights = BRANCHES.map(({ size, used }, i) => !among.includes(i) ? 0 : weighted ? size - used : 1);
        const total = weights.reduce((sum, weight) => sum + weight);
        const counts = BRANCHES.map(() => 0);
        for (let i = 0; i < files; i++) counts[pool.where(`${top}/f${i}`)[0]]++;
        assert.equal(counts.reduce((sum, count) => sum + count), files);
        weights.forEach((weight, index) => {
          // Six standard deviations, and some more for the small counts: under one false alarm in a million runs.
          const expected = files * weight / total;
          const slack = weight === 0 ? 0 : 6 * Math.sqrt(expected * (1 - weight / total)) + 6;
          assert.ok(Math.abs(counts[index] - expected) <= slack, `Branch ${index} should get ${expected}: ${counts}`);
        });

        const deep = () => touch(pool.path(`${top}/deep/file`));
        if (!climbs) return assertErrno("EROFS", deep);
        deep();
        assert.ok(among.includes(pool.where(`${top}/deep/file`)[0]));
      }));
  }

  it("erofs refuses, and only for the function that it is set for", () =>
    shared((pool) => {
      pool.set("category.create", "ff");
      pool.set("func.mkdir", "erofs");
      assertErrno("EROFS", () => sys.mkdir(pool.path("refused")));
      touch(pool.path("refused"));
      pool.set("func.unlink", "erofs");
      assertErrno("EROFS", () => sys.unlink(pool.path("refused")));
      assert.deepEqual(pool.where("refused"), [0]);
    }));

  const ON_COPIES = { ff: 5, epff: 5, mfs: 6, epmfs: 6, mspmfs: 6, lfs: 7, eplfs: 7, lus: 8, lup: 6, newest: 7 };

  /** Copies on the branches `KEPT` that tell by their size, text, attribute or target where they are. */
  function copies(pool: Pool, name: string): string {
    for (const index of KEPT) {
      writeTree(pool.branch(index), { [name]: String(index).repeat(index), [`${name}.link`]: `-> ${index}` });
      sys.setxattr(pool.branch(index, name), "user.branch", String(index));
      Deno.utimeSync(pool.branch(index, name), 1000, index === 7 ? 2000 : 1000);
    }
    return pool.path(name);
  }

  it("as search policies pick among the copies", () =>
    shared((pool) => {
      for (const [policy, index] of Object.entries(ON_COPIES)) {
        pool.set("category.search", policy);
        const path = copies(pool, `search-${policy}`);
        const seen = [sys.stat(path).size, Deno.readTextFileSync(path)[0], sys.getxattr(path, "user.branch")];
        if (policy !== "newest") seen.push(Deno.readLinkSync(`${path}.link`));
        assert.deepEqual(seen.map(Number), seen.map(() => index), policy);
      }
      pool.set("category.search", "ff");
    }));

  it("as action policies change only the copies that they pick", () =>
    shared((pool) => {
      for (const [policy, picked] of Object.entries({ ...ON_COPIES, all: KEPT, epall: KEPT })) {
        pool.set("category.action", policy);
        const name = `action-${policy}`;
        Deno.chmodSync(copies(pool, name), 0o600);
        const changed = KEPT.filter((index) => sys.stat(pool.branch(index, name)).mode === 0o100600);
        assert.deepEqual(changed, [picked].flat(), policy);
      }
    }));
});

describe("branches that are left out", () => {
  it("are RO, NC, mounted read-only, or under their own or the pool's minfreespace", () =>
    withPool({
      branches: [{ mode: "RO" }, { mode: "NC" }, { mountOptions: "ro" }, { size: "8M" }, { mode: "RW,1G" }, {}, {
        size: "8M",
        mode: "RW,1M",
      }],
      options: "minfreespace=16M,category.create=all",
    }, (pool) => {
      sys.mkdir(pool.path("d"));
      assert.deepEqual(pool.where("d"), [5, 6]);
    }));

  it("give EROFS for their modes, and ENOSPC if any was left out for space", () =>
    withPool({ branches: [{ mode: "RO" }, { size: "8M" }, { mode: "NC" }], options: "minfreespace=16M" }, (pool) => {
      assertErrno("ENOSPC", () => touch(pool.path("f")));
      assertErrno("ENOSPC", () => sys.mkdir(pool.path("f")));
      pool.set("branches", `-${pool.branch(1)}`);
      assertErrno("EROFS", () => touch(pool.path("f")));
      assertErrno("EROFS", () => sys.symlink("x", pool.path("f")));
    }));

  it("give ENOSPC under pfrd when every branch has 0 bytes free, and the daemon lives", () =>
    withPool({ branches: [{ size: "1M" }, { size: "2M" }] }, async (pool) => {
      await pool.sh('fallocate -l 1M "$B0/full0"; fallocate -l 2M "$B1/full1"');
      assertErrno("ENOSPC", () => touch(pool.path("f")));
      sys.unlink(pool.path("full1"));
      touch(pool.path("f"));
      assert.deepEqual(pool.where("f"), [1]);
      assert.equal(JSON.parse(pool.get("status")).restarts, 0);
    }));

  it("include the immutable mount point of an absent disk, and a branch that is missing until it is back", () =>
    withPool({ branches: [{ fs: "ext4", size: "16M" }, {}], options: "category.create=ff" }, async (pool) => {
      await pool.sh('mkdir "$B0/absent"; chattr +i "$B0/absent"; mkdir "$B0/later"');
      pool.set("branches", [pool.branch(0, "absent"), pool.branch(0, "later"), pool.branch(1)].join(":"));
      await pool.sh('mv "$B0/later" "$B0/away"; mkdir d; touch f d/f');
      assert.deepEqual([pool.where("f"), pool.where("d/f")], [[1], [1]]);
      await pool.sh('mv "$B0/away" "$B0/later"; touch d/g');
      assert.deepEqual(pool.where("later/d/g"), [0]);
    }));
});

describe("category.* and func.*", () => {
  it("apply in the order given", () =>
    withPool({
      branches: [{ size: "16M" }, { size: "8M" }, { size: "64M" }],
      options: "func.symlink=ff,category.create=mfs,func.mkdir=lfs",
    }, async (pool) => {
      await pool.sh("ln -s x symlink; mkdir directory; touch file");
      assert.deepEqual(["symlink", "directory", "file"].map((name) => pool.where(name)), [[2], [1], [2]]);
    }));
});
