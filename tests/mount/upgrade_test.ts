import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { BUSY_POOL, whileBusy } from "../support/busy_clients.ts";
import {
  eventually,
  EXECUTABLE,
  findMounts,
  mergerfs,
  type Pool,
  sys,
  withBranches,
  withPool,
} from "../support/mod.ts";
import { UNCACHED_POOL, whileHolding } from "../support/open_things.ts";
import { succeed } from "../support/programs.ts";
import { crash, dawdle, descriptorCount, FULL_SIZE, statusOf } from "../support/upheaval.ts";

const UPGRADES = FULL_SIZE ? 20 : 3;

const upgrade = (pool: Pool, executable = EXECUTABLE) => succeed([executable, "upgrade", pool.root]);

function executablesOf(pool: Pool): string[] {
  const { pid, supervisor } = statusOf(pool);
  return [pid, supervisor].map((each) => Deno.readLinkSync(`/proc/${each}/exe`));
}

function openStateOf(pool: Pool): number {
  const directory = `/proc/${statusOf(pool).supervisor}/fd`;
  const paths = [...Deno.readDirSync(directory)].map(({ name }) => `${directory}/${name}`);
  return sys.open(paths.find((path) => Deno.readLinkSync(path).startsWith("/memfd:mergerfs-state"))!, sys.O_RDWR);
}

describe("mergerfs upgrade", () => {
  it("gives busy clients no error, and loses or doubles no record", () =>
    withPool(BUSY_POOL, async (pool) => {
      const held = descriptorCount(statusOf(pool).supervisor);
      await whileBusy(pool, async () => {
        for (let done = 0; done < UPGRADES; done++) await dawdle(200).then(() => upgrade(pool));
      });
      const { upgrades, restarts, supervisor } = statusOf(pool);
      assert.deepEqual({ upgrades, restarts }, { upgrades: UPGRADES, restarts: 0 });
      await eventually(() => assert.ok(descriptorCount(supervisor) <= held, "The supervisor's descriptors have grown"));
    }));

  it("gives them none when the server is killed in the middle of it, with the page cache on", () =>
    withPool({ ...BUSY_POOL, options: "cache.files=auto-full,cache.writeback,func.readdir=cor" }, async (pool) => {
      await whileBusy(pool, async () => {
        for (let done = 0; done < UPGRADES / 3; done++) {
          const upgrading = mergerfs(["upgrade", pool.root]);
          await dawdle(500);
          await pool.sh(`kill -9 $(pgrep -P ${pool.process.pid}) || true`, { cwd: "/" });
          const { code, stderr } = await upgrading;
          if (code !== 0) assert.match(stderr, /serves on/);
        }
        await upgrade(pool);
      });
    }));

  it("hands all that programs hold to another executable, which survives a crash after its file is deleted", () =>
    withPool(UNCACHED_POOL, async (pool) => {
      const copy = `${pool.directory}/newer`;
      await succeed(["cp", EXECUTABLE, copy]);
      await whileHolding(pool, async () => {
        await upgrade(pool, copy);
        assert.deepEqual(executablesOf(pool), [copy, copy]);
        Deno.removeSync(copy);
        await crash(pool);
      });
      assert.deepEqual(executablesOf(pool), Array(2).fill(`${copy} (deleted)`));
      assert.match(pool.log(), /upgraded/);
      assert.doesNotMatch(pool.log(), /Debugger/);
      await pool.unmount();
    }));

  it("keeps a file open that was removed on its branch, in a pool that runs in the background", () =>
    withBranches({ branches: [{ files: { f: "text" } }] }, async (pool) => {
      await succeed([EXECUTABLE, pool.branch(0), pool.root]);
      const before = statusOf(pool);
      await sys.withOpen(pool.path("f"), sys.O_RDWR, async (fd) => {
        sys.unlink(pool.branch(0, "f"));
        await upgrade(pool);
        assert.equal(sys.preadText(fd), "text");
      });
      assert.notEqual(pool.pid, before.pid);
      assert.equal(statusOf(pool).supervisor, before.supervisor);
    }));

  it("refuses a state of unknown format, and an ordinary user, and the old server serves on", () =>
    withPool({ branches: [{ files: { f: "text" } }] }, async (pool) => {
      const pid = pool.pid;
      const byUser = await mergerfs(["upgrade", pool.root], { user: { uid: 1500 } });
      assert.notEqual(byUser.code, 0);
      assert.match(byUser.stderr, /not upgraded.*root/s);

      const state = openStateOf(pool);
      sys.pwrite(state, new Uint8Array(Int32Array.of(9999).buffer), 0);
      sys.close(state);
      const { code, stderr } = await mergerfs(["upgrade", pool.root]);
      assert.notEqual(code, 0);
      assert.match(stderr, /format 9999.*lazy-umount-mountpoint/s);
      assert.deepEqual([pool.pid, await pool.sh("cat f")], [pid, "text"]);
    }));
});

describe("SIGUSR1 and SIGUSR2", () => {
  it("neither end the pool's processes nor start the runtime's debugger", () =>
    withPool({}, async (pool) => {
      const { pid, supervisor } = statusOf(pool);
      for (const each of [pid, supervisor]) {
        for (const signal of ["SIGUSR1", "SIGUSR2"] as const) Deno.kill(each, signal);
      }
      // A signal has no answer to wait for.
      await pool.sh("sleep 0.5");
      assert.equal(pool.pid, pid);
      await pool.unmount();
      assert.doesNotMatch(pool.log(), /Debugger/);
    }));
});

describe("lazy-umount-mountpoint", () => {
  it("puts a new pool in place, while the old one serves its open files and then ends", () =>
    withPool({ branches: [{ files: { f: "old" } }, { files: { g: "new" } }] }, async (pool) => {
      const fd = sys.open(pool.path("f"), sys.O_RDWR);
      await succeed([EXECUTABLE, "-o", "lazy-umount-mountpoint", pool.branch(1), pool.root]);
      assert.equal(await pool.sh("ls"), "g");
      assert.equal(findMounts(pool.root).length, 1);
      sys.pwrite(fd, "er", 3);
      assert.equal(sys.preadText(fd), "older");
      sys.close(fd);
      assert.equal((await pool.ended())?.code, 0);
      assert.equal(await pool.sh("cat g"), "new");
    }));
});
