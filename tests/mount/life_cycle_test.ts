import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import {
  eventually,
  EXECUTABLE,
  findMounts,
  mergerfs,
  type Pool,
  type PoolSpec,
  run,
  sh,
  sys,
  withBranches,
  withPool,
} from "../support/mod.ts";

const spec: PoolSpec = { branches: [{ files: { a: "a" } }, { files: { b: "b" } }] };
const line = (pool: Pool) => ["-o", "minfreespace=0", pool.branches.join(":"), pool.root];

/** The living processes that have the pool's mount point among their arguments. */
async function processesOf(pool: Pool): Promise<number[]> {
  const { stdout } = await run(["ps", "-ww", "-e", "-o", "pid=,args="]);
  return stdout.split("\n").filter((row) => row.includes(pool.root)).map((row) => parseInt(row));
}

function assertGone(pool: Pool): Promise<void> {
  return eventually(async () => assert.deepEqual([findMounts(pool.root), await processesOf(pool)], [[], []]));
}

describe("a pool in the background", () => {
  const ENDINGS: Record<string, (pool: Pool) => unknown> = {
    "umount": (pool) => sh('umount "$1"', { args: [pool.root] }),
    "fusermount3 -u": (pool) => sh('fusermount3 -u "$1"', { args: [pool.root] }),
    "SIGTERM to the supervisor": (pool) => Deno.kill(JSON.parse(pool.get("status")).supervisor, "SIGTERM"),
    "SIGINT to the pid that it shows": (pool) => Deno.kill(pool.pid, "SIGINT"),
  };
  for (const [name, end] of Object.entries(ENDINGS)) {
    it(`serves once the command returns, and ${name} leaves no mount and no process`, () =>
      withBranches(spec, async (pool) => {
        assert.deepEqual(await mergerfs(line(pool)), { code: 0, stdout: "", stderr: "" });
        assert.deepEqual(findMounts(pool.root).map(({ type }) => type), ["fuse.mergerfs"]);
        assert.equal(await pool.sh("cat a b"), "ab");
        assert.ok((await processesOf(pool)).includes(pool.pid));
        await end(pool);
        await assertGone(pool);
      }));
  }

  it("holds neither the caller's directory nor an idle branch, and serves a branch that is mounted again", () =>
    withBranches(spec, async (pool) => {
      assert.equal((await mergerfs(line(pool), { cwd: pool.branch(1) })).code, 0);
      assert.equal(await pool.sh("ls; cat b"), "a\nb\nb");
      await eventually(() => sys.umount(pool.branch(1)));
      assert.equal(await pool.sh('ls; mount -t tmpfs new "$B1"; touch "$B1/c"; ls'), "a\na\nc");
    }));
});

describe("a pool in the foreground", () => {
  for (const signal of ["SIGINT", "SIGTERM"] as const) {
    it(`ends on ${signal} with status 0, though a file is open, and keeps what was written`, () =>
      withPool(spec, async (pool) => {
        using file = Deno.openSync(pool.path("a"), { append: true });
        file.writeSync(Uint8Array.of(0x21));
        pool.process.kill(signal);
        assert.equal((await pool.ended())?.code, 0);
        await assertGone(pool);
        assert.equal(Deno.readTextFileSync(pool.branch(0, "a")), "a!");
      }));
  }

  it("serves an open file after a lazy unmount, and ends when that is closed", () =>
    withPool(spec, async (pool) => {
      sys.withOpen(pool.path("a"), sys.O_RDWR, (fd) => {
        sys.umount(pool.root, sys.MNT_DETACH);
        sys.pwrite(fd, "z", 1);
        assert.equal(sys.preadText(fd), "az");
      });
      assert.equal((await pool.ended())?.code, 0);
      await assertGone(pool);
    }));
});

describe("the executable", () => {
  it("mounts a pool when copied alone, with an empty environment, and writes nothing beside itself", () =>
    withBranches(spec, async (pool) => {
      const alone = `${pool.directory}/alone`;
      Deno.mkdirSync(alone);
      Deno.copyFileSync(EXECUTABLE, `${alone}/mergerfs`);
      const { code, stderr } = await run([`${alone}/mergerfs`, ...line(pool)], { clearEnv: true, cwd: alone });
      assert.equal(code, 0, stderr);
      assert.equal(await pool.sh("cat a b"), "ab");
      assert.deepEqual(sys.readdir(alone).map(({ name }) => name), ["mergerfs"]);
    }));

  const LACKS = {
    "libfuse": [
      `for library in $(ldconfig -p | grep -o '/.*/libfuse3.so.*'); do mount --bind /dev/null "$library"; done`,
      /apt install fuse3/,
    ],
    "/dev/fuse": [
      "mount -t tmpfs empty /dev; mknod -m 666 /dev/null c 1 3; mknod -m 666 /dev/urandom c 1 9",
      /\/dev\/fuse.*modprobe fuse/,
    ],
  } as const;
  for (const [what, [takeAway, advice]] of Object.entries(LACKS)) {
    it(`says what to do without ${what}, and fails`, () =>
      withBranches(spec, async (pool) => {
        const script = `${takeAway}; exec "$@"`;
        const { code, stderr } = await run(["unshare", "-m", "sh", "-ec", script, "sh", EXECUTABLE, ...line(pool)]);
        assert.match(stderr, advice);
        assert.deepEqual([code, stderr.trim().split("\n").length], [1, 1], stderr);
        await assertGone(pool);
      }));
  }
});
