import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { BUSY_POOL, whileBusy } from "../support/busy_clients.ts";
import {
  cutPower,
  eventually,
  EXECUTABLE,
  mergerfs,
  type Pool,
  type PoolSpec,
  readTree,
  reboot,
  run,
  syncDisks,
  whileFrozen,
  withBranches,
  withPool,
} from "../support/mod.ts";
import { UNCACHED_POOL, whileHolding } from "../support/open_things.ts";
import { succeed } from "../support/programs.ts";
import { releaseExecutable, RELEASES } from "../support/release.ts";
import { crash, dawdle, statusOf } from "../support/upheaval.ts";

/** The same pool, served by another executable. */
function servedBy(executable: string, spec: PoolSpec): PoolSpec {
  return { ...spec, wrapper: ["sh", "-c", 'shift; exec "$0" "$@"', executable] };
}

function executablesOf(pool: Pool): string[] {
  const { pid, supervisor } = statusOf(pool);
  return [pid, supervisor].map((each) => Deno.readLinkSync(`/proc/${each}/exe`));
}

for (const commit of RELEASES) {
  describe(`the release ${commit}`, () => {
    it("hands a busy pool over, with no error for its clients", async () => {
      const release = await releaseExecutable(commit);
      await withPool(servedBy(release, BUSY_POOL), async (pool) => {
        assert.deepEqual(executablesOf(pool), [release, release]);
        await whileBusy(pool, async () => {
          await succeed([EXECUTABLE, "upgrade", pool.root]);
          await dawdle(300);
        });
        assert.deepEqual(executablesOf(pool), [EXECUTABLE, EXECUTABLE]);
        assert.equal(statusOf(pool).restarts, 0);
      });
    });

    it("hands over all that programs hold, and options that it lacked get their defaults", async () => {
      await withPool(servedBy(await releaseExecutable(commit), UNCACHED_POOL), async (pool) => {
        await whileHolding(pool, async () => {
          await succeed([EXECUTABLE, "upgrade", pool.root]);
          await crash(pool);
        });
        const upgraded = JSON.parse(pool.get("settings"));
        await pool.unmount();
        await succeed([EXECUTABLE, pool.branch(0), pool.root]);
        assert.deepEqual(Object.keys(upgraded).sort(), Object.keys(JSON.parse(pool.get("settings"))).sort());
      });
    });

    it("leaves a journal at a power cut, which the next mount finishes", async () => {
      const release = await releaseExecutable(commit);
      const disks = [{ fs: "ext4", size: "16M", files: { "d/f": "text" } }, { fs: "ext4", size: "16M" }] as const;
      await withBranches({ branches: [...disks] }, async (pool) => {
        const [source, target] = pool.branches;
        syncDisks(source, target);
        await succeed([release, "-o", "minfreespace=0", `${source}:${target}`, pool.root]);
        let drain: Promise<unknown> | undefined;
        await whileFrozen([source], async () => {
          drain = run([release, "drain", pool.root, source, "-e"]);
          await eventually(() => assert.deepEqual(pool.where("d/f"), [0, 1]), 30);
          syncDisks(target);
          cutPower(target, source);
        });
        await drain;
        await succeed(["umount", pool.root]);
        await reboot(source, target);
        assert.deepEqual([pool.where("d/f"), pool.where(".mergerfs.moves")], [[0, 1], [1]]);

        await pool.mount();
        assert.deepEqual([pool.where("d/f"), pool.where(".mergerfs.moves")], [[1], []]);
        assert.equal(readTree(pool.path("d")).f, "text");
        assert.equal((await mergerfs(["fsck", pool.root])).code, 0);
      });
    });
  });
}
