/** Disks that are not mounted, and filesystems that have stopped. */
import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import {
  assertErrno,
  cutPower,
  eventually,
  mergerfs,
  mountFilesystem,
  type Pool,
  reboot,
  sh,
  sys,
  unplug,
  withBranches,
  withDisposableSystem,
  withPool,
} from "../support/mod.ts";

const options = "category.create=ff,cache.entry=0,cache.attr=0";
const branches = [{ size: "8M", files: { a: "a" } }, { size: "16M", files: { b: "b", "d/x": "x" } }];
const names = (directory: string) => Array.from(Deno.readDirSync(directory), ({ name }) => name).sort();

async function statusOf(pool: Pool) {
  const { code, stdout } = await mergerfs(["status", "--json", pool.root]);
  return [code, ...JSON.parse(stdout)[0].branches.map(({ health }: { health: string }) => health)];
}

/** The index of the branch that a new file goes to. */
function placeOf(pool: Pool, name: string): number[] {
  Deno.writeTextFileSync(pool.path(name), name);
  return pool.where(name);
}

describe("a branch whose disk is not mounted", () => {
  it("takes nothing, shows nothing and has no size, until the disk is back", () =>
    withPool({ branches, options: `${options},cache.statfs=60,func.mkdir=all` }, async (pool) => {
      assert.deepEqual(placeOf(pool, "before"), [0]);
      const plugIn = await unplug(pool.branch(0));
      assert.deepEqual(placeOf(pool, "d/new"), [1]);
      await pool.sh("mkdir e && ln -s b s && mkfifo p && mv b d/b");
      assert.deepEqual(names(pool.branch(0)), []);
      Deno.writeTextFileSync(pool.branch(0, "stray"), "");
      assertErrno("ENOENT", () => sys.stat(pool.path("stray")));
      assert.deepEqual(names(pool.root), ["d", "e", "p", "s"]);
      assert.equal(Number(await pool.sh("df -B1M --output=size . | tail -1")), 16);
      assert.deepEqual(await statusOf(pool), [1, "unavailable", "ok"]);
      assert.match(pool.log(), /branch0 is left out: nothing is mounted on \S+branch0\n/);
      plugIn();
      assert.equal(Deno.readTextFileSync(pool.path("a")), "a");
      assert.deepEqual(placeOf(pool, "after"), [0]);
      assert.deepEqual(await statusOf(pool), [0, "ok", "ok"]);
    }));

  it("is known as a directory of the disk, behind a symlink, and after a crash and an upgrade", () =>
    withPool({
      branches,
      options,
      before: ([disk]) => sh(`mkdir ${disk}/media && ln -s ${disk}/media ${disk}.link`),
      list: ([disk, other]) => [`${disk}.link`, other],
    }, async (pool) => {
      await unplug(pool.branch(0));
      Deno.mkdirSync(pool.branch(0, "media"));
      Deno.kill(pool.pid, "SIGKILL");
      assert.deepEqual(placeOf(pool, "crashed"), [1]);
      assert.equal((await mergerfs(["upgrade", pool.root])).code, 0);
      assert.deepEqual(placeOf(pool, "upgraded"), [1]);
    }));

  it("follows its symlink to another disk", () =>
    withPool({
      branches: [{}, {}, { files: { c: "c" } }],
      options,
      before: ([disk]) => Deno.symlinkSync(disk, `${disk}.link`),
      list: ([disk, other]) => [`${disk}.link`, other],
    }, async (pool) => {
      await pool.sh("ln -sfn $B2 $B0.link && cat c");
      await unplug(pool.branch(2));
      assert.deepEqual(placeOf(pool, "f"), [1]);
    }));

  it("was a plain directory until a disk came, and is one again once it is added anew", () =>
    withPool({ branches: 1, options }, async (pool) => {
      const plain = `${pool.directory}/plain`;
      Deno.mkdirSync(plain);
      pool.set("branches", `+<${plain}`);
      placeOf(pool, "first");
      await mountFilesystem(plain);
      assert.deepEqual(names(pool.root), []);
      await unplug(plain);
      assert.deepEqual(placeOf(pool, "second"), [0]);
      pool.set("branches", `-${plain}`);
      pool.set("branches", `+<${plain}`);
      placeOf(pool, "third");
      assert.deepEqual(names(plain), ["first", "third"]);
    }));

  it("is known from fstab, though it has never been mounted", () =>
    withDisposableSystem(() =>
      withBranches({ branches: 1, options, list: ([disk]) => [`${disk} 2/media`, disk] }, async (pool) => {
        const point = `${pool.branch(0)} 2`;
        Deno.mkdirSync(`${point}/media`, { recursive: true });
        Deno.writeTextFileSync("/etc/fstab", `LABEL=two ${point.replace(" ", "\\040")}/ ext4 noauto 0 0\n`);
        assert.match((await mergerfs(["check-config", `${point}/media`])).stderr, /left out until a disk is mounted/);
        await pool.mount();
        assert.deepEqual(placeOf(pool, "f"), [0]);
        await sh("sed -i 's/^/#/' /etc/fstab");
        await eventually(async () => assert.deepEqual(await statusOf(pool), [0, "ok", "ok"]));
      })
    ));

  it("fails listings and missing names under branch-absent=error", () =>
    withPool({ branches, options: `${options},branch-absent=error` }, async (pool) => {
      const plugIn = await unplug(pool.branch(0));
      assertErrno("EIO", () => sys.stat(pool.path("a")));
      assert.match(await pool.sh("ls d 2>&1 || true"), /Input\/output error/);
      assert.equal(Deno.readTextFileSync(pool.path("d/x")), "x");
      assert.deepEqual(await statusOf(pool), [1, "unavailable", "ok"]);
      plugIn();
      assertErrno("ENOENT", () => sys.stat(pool.path("missing")));
      assert.deepEqual(names(pool.root), ["a", "b", "d"]);
      pool.set("branches", `+${pool.directory}/nowhere`);
      assertErrno("EIO", () => sys.stat(pool.path("missing")));
    }));
});

describe("a filesystem that has stopped", () => {
  const stops = [
    ["ext4", "met an error", (disk: string) => sh(`mount -o remount,abort ${disk}`)],
    ["ext4", "was shut down", cutPower],
    ["xfs", "was shut down", cutPower],
  ] as const;
  for (const [fs, what, stop] of stops) {
    it(`is read-only until it is mounted again: an ${fs} that ${what}`, () =>
      withPool({ branches: [{ fs }, {}], options }, async (pool) => {
        await stop(pool.branch(0));
        assert.deepEqual(await statusOf(pool), [1, "read-only", "ok"]);
        Deno.writeTextFileSync(pool.path("f"), "");
        assert.deepEqual(names(pool.branch(1)), ["f"]);
        await reboot(pool.branch(0));
        assert.deepEqual(placeOf(pool, "g"), [0]);
        assert.deepEqual(await statusOf(pool), [0, "ok", "ok"]);
      }));
  }
});
