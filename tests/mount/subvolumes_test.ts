/** Branches that hold several filesystems, and disks that have several device numbers. */
import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { bindMount, mountFilesystem, type Pool, reboot, sh, unplug, withPool } from "../support/mod.ts";

/** Each name's number by `stat` and in its directory's listing, which must agree. */
async function numbers(pool: Pool): Promise<Record<string, string>> {
  const script = `
import os
def walk(directory):
    for entry in list(os.scandir(directory)):
        print(entry.path[2:], entry.inode(), os.lstat(entry.path).st_ino)
        if entry.is_dir(): walk(entry.path)
walk(".")`;
  const rows = (await pool.sh(`python3 -c '${script}'`)).trim().split("\n").map((line) => line.split(" "));
  for (const [name, listed, statted] of rows) assert.equal(listed, statted, `${name} in its listing`);
  return Object.fromEntries(rows.map(([name, number]) => [name, number]));
}

function assertDistinct(byName: Record<string, string>, count: number): void {
  assert.equal(new Set(Object.values(byName)).size, count, JSON.stringify(byName));
}

const poolSize = async (pool: Pool) => Number(await pool.sh("df -B1 --output=size . | tail -1"));

describe("a btrfs with subvolumes", () => {
  const branches = [{ fs: "btrfs" as const }];
  const before = ([cwd]: string[]) =>
    sh(
      `echo top > f
       for v in films shows; do btrfs subvolume create $v; echo $v > $v/f; ln $v/f $v/link; done
       btrfs subvolume snapshot films old`,
      { cwd },
    );

  it("gives each file a number of its own, which outlasts a remount of the disk", () =>
    withPool({ branches, before }, async (pool) => {
      const first = await numbers(pool);
      assertDistinct(first, 7);
      assert.equal(first["films/f"], first["films/link"]);
      for (const options of ["func.readdir=cor", "func.readdir=cosr,readdirplus=false"]) {
        await pool.unmount();
        await reboot(pool.branch(0));
        // Subvolumes get their device numbers in the order in which they are reached.
        await sh("stat shows/f old/f films/f", { cwd: pool.branch(0) });
        await pool.mount(options);
        assert.deepEqual(await numbers(pool), first);
      }
      await pool.unmount();
      await pool.mount("inodecalc=devino-hash,readdirplus=false");
      assertDistinct(await numbers(pool), 7);
    }));

  it("counts once in df, through subvolumes and bind mounts", () =>
    withPool({ branches, before, list: ([disk]) => [`${disk}/films`] }, async (pool) => {
      const once = await poolSize(pool);
      bindMount(pool.branch(0, "old"), `${pool.directory}/bound`);
      pool.set("branches", `+${pool.branch(0, "shows")}:${pool.directory}/bound`);
      assert.equal(await poolSize(pool), once);
    }));
});

describe("filesystems mounted inside a branch", () => {
  it("keep their files apart, and leave the branch's own numbers as they were", () =>
    withPool({ branches: [{ files: { f: "own" } }], options: "readdirplus=false,cache.entry=0" }, async (pool) => {
      const { f: own } = await numbers(pool);
      for (const name of ["a", "b"]) {
        await mountFilesystem(pool.branch(0, name));
        Deno.writeTextFileSync(pool.branch(0, `${name}/f`), name);
      }
      assert.equal(await pool.sh("stat -c %i $B0/f $B0/a/f $B0/b/f | uniq | wc -l").then(Number), 1);
      const first = await numbers(pool);
      assertDistinct(first, 5);
      assert.equal(first.f, own);
      (await unplug(pool.branch(0, "a")))();
      assert.deepEqual(await numbers(pool), first);
    }));
});
