/** Branches that reach one directory by two ways are pointed out wherever branches are named. */
import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { bindMount, mergerfs, withBranches, withPool } from "../support/mod.ts";

async function warnings(...args: string[]): Promise<string> {
  const { code, stderr } = await mergerfs(args);
  assert.equal(code, 0, stderr);
  return stderr;
}

const check = (...branches: string[]) => warnings("check-config", "-o", "minfreespace=0", branches.join(":"));

describe("aliased branches", () => {
  it("are named by check-config, while two directories of one disk are not", () =>
    withBranches({ branches: [{ files: { "d/f": "", "e/f": "" } }, {}] }, async (pool) => {
      const [bound, part] = [`${pool.directory}/bound`, `${pool.directory}/part`];
      bindMount(pool.branch(0), bound);
      bindMount(pool.branch(0, "d"), part);
      assert.match(await check(pool.branch(0), bound), /bound. is the same directory as branch \S+branch0/);
      assert.match(await check(part, pool.branch(0)), /part. is inside branch \S+branch0/);
      assert.equal(await check(part, pool.branch(0, "e"), pool.branch(1)), "");
      bindMount(pool.branch(0, "d"), pool.branch(1, "d"));
      assert.match(await check(...pool.branches), /the mount on \S+branch1\/d. is inside branch \S+branch0/);
    }));

  it("are named at mount, and when a branch is added", () =>
    withPool({
      branches: 2,
      before: ([disk]) => {
        bindMount(disk, `${disk}.bound`);
        Deno.symlinkSync(disk.replace(/0$/, "1"), `${disk}.link`);
      },
      list: ([disk]) => [disk, `${disk}.bound`, `${disk}.link`],
    }, async (pool) => {
      assert.match(pool.log(), /bound. is the same directory as/);
      const added = await warnings("branch", "add", pool.root, pool.branch(1));
      assert.match(added, /^[^\n]*branch1. is the same directory as branch \S+link[^\n]*\n$/);
    }));

  it("include another pool, and another pool's disks", () =>
    withPool({ branches: 1 }, async (other) => {
      assert.match(await check(other.root), /is another mergerfs pool/);
      assert.match(await check(other.branch(0)), /pool on \S+ also serves files of \S+branch0/);
      assert.equal(await warnings("check-config", "-o", "minfreespace=0", other.branch(0), other.root), "");
    }));
});
