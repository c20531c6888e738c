/** The real mount(8), with the executable in /sbin under its other names. */

import assert from "node:assert/strict";
import { before, describe, it } from "@std/testing/bdd";
import {
  assertErrno,
  eventually,
  EXECUTABLE,
  findMounts,
  type Pool,
  run,
  scratchDirectory,
  sh,
  withBranches,
  writeTree,
} from "../support/mod.ts";

const list = (pool: Pool) => pool.branches.join(":");
const pools = (path: string) => findMounts(path).filter(({ type }) => type === "fuse.mergerfs");

/** Lays the links over /sbin. The test runner's private namespace keeps that from the rest of the machine. */
async function installHelpers(): Promise<void> {
  const links = scratchDirectory();
  for (const name of ["mergerfs", "mount.mergerfs", "mount.fuse.mergerfs"]) {
    Deno.symlinkSync(EXECUTABLE, `${links}/${name}`);
  }
  await sh('sbin=$(realpath /sbin); mount -n -t overlay -o "lowerdir=$1:$sbin" helpers "$sbin"', { args: [links] });
}

/** mount.fuse looks for `mergerfs` on the PATH, where another may be installed. */
const env = { PATH: `/sbin:${Deno.env.get("PATH")}` };

async function mount(...args: string[]): Promise<string> {
  const { code, stderr } = await run(["mount", ...args], { env });
  assert.equal(code, 0, stderr);
  return stderr;
}

describe("the mount helper", () => {
  before(installHelpers);

  it("takes a branch whose name has a space, a comma, a quote or an accent", () =>
    withBranches({ branches: 0 }, async (pool) => {
      const names = ["a b", "c,d", `e'f"g`, "é$(h)"];
      writeTree(pool.directory, Object.fromEntries(names.map((name, index) => [`${name}/${index}`, ""])));
      await mount("-t", "mergerfs", names.map((name) => `${pool.directory}/${name}`).join(":"), pool.root);
      assert.equal(await pool.sh("echo *"), "0 1 2 3");
      assert.equal(pools(pool.root)[0].source, names.join(":"));
    }));

  it("mounts a label that is also a command's name through mount.fuse", () =>
    withBranches({ branches: 1 }, async (pool) => {
      await mount("-t", "fuse", "-o", `branches=${list(pool)}`, "mergerfs#get", pool.root);
      assert.equal(pools(pool.root)[0].source, "get");
    }));

  it("keeps a label that mount(8) turns into the path of a directory, or of a symlink's target", () =>
    withBranches({ branches: 1 }, async (pool) => {
      writeTree(pool.directory, { "media/": "", "deep/data/": "", "data": "-> deep/data" });
      for (const label of ["media", "data"]) {
        const args = [`branches=${list(pool)}`, label];
        await sh('mount -t mergerfs -o "$1" "$2" pool', { cwd: pool.directory, args });
        assert.deepEqual([pool.get("srcmounts"), pools(pool.root)[0].source], [list(pool), label]);
        await sh("umount pool", { cwd: pool.directory });
      }
    }));

  it("allows setuid bits and device nodes as other filesystems do, until told not to", () =>
    withBranches({ branches: 1 }, async (pool) => {
      const limits = () => pools(pool.root)[0].options.filter((option) => /^no(suid|dev)$/.test(option));
      await mount("-t", "mergerfs", list(pool), pool.root);
      assert.deepEqual(limits(), []);
      await mount("-o", "remount,nodev", pool.root);
      assert.deepEqual(limits(), ["nodev"]);
      await sh('umount "$1"', { args: [pool.root] });
      await mount("-t", "mergerfs", "-o", "users", list(pool), pool.root);
      assert.deepEqual(limits(), ["nosuid", "nodev"]);
    }));

  it("only checks with -f", () =>
    withBranches({ branches: 1 }, async (pool) => {
      assert.match(await mount("-fv", "-t", "mergerfs", list(pool), pool.root), /would mount/);
      assert.equal((await run(["mount", "-f", "-t", "mergerfs", "-o", "typo", list(pool), pool.root])).code, 32);
      assert.deepEqual(pools(pool.root), []);
    }));

  it("skips an unknown option with -s", () =>
    withBranches({ branches: 1 }, async (pool) => {
      assert.match(await mount("-sn", "-t", "fuse.mergerfs", "-o", "typo", list(pool), pool.root), /warning: .*"typo"/);
      assert.equal(pools(pool.root).length, 1);
    }));

  it("ends with mount's own statuses", () =>
    withBranches({ branches: 1 }, async (pool) => {
      const status = async (...args: string[]) => (await run(["/sbin/mount.mergerfs", ...args])).code;
      assert.equal(await status(list(pool)), 1);
      assert.equal(await status(list(pool), pool.root, "-z"), 1);
      assert.equal(await status(`${pool.directory}/none`, pool.root), 32);
      assert.equal(await status(list(pool), pool.root, "-o", "remount"), 32);
      assert.equal(await status(list(pool), pool.root, "-n", "-t", "fuse.mergerfs"), 0);
    }));

  it("remounts with other flags and live options, and keeps the rest", () =>
    withBranches({ branches: 1 }, async (pool) => {
      await mount("-t", "mergerfs", "-o", "minfreespace=0,link-cow", list(pool), pool.root);
      const { pid } = pool;
      assert.equal(await mount("-o", "remount,ro,category.create=mfs", pool.root), "");
      assertErrno("EROFS", () => Deno.writeTextFileSync(pool.path("f"), ""));
      assert.match(await mount("-o", "remount,rw,threads=3,func.mkdir=ff", pool.root), /read-thread-count stays 0/);
      Deno.writeTextFileSync(pool.path("f"), "");
      assert.deepEqual(["category.create", "link-cow"].map((key) => pool.get(key)), ["ff,mfs", "true"]);
      assert.equal(pool.pid, pid);
    }));

  it("mounts in another namespace with -N", () =>
    withBranches({ branches: [{ files: { f: "text" } }] }, async (pool) => {
      const other = new Deno.Command("unshare", { args: ["--mount", "sleep", "60"] }).spawn();
      const inside = (script: string) => sh(`nsenter -m -t ${other.pid} ${script}`, { args: [pool.root] });
      await eventually(() => assert.equal(Deno.readTextFileSync(`/proc/${other.pid}/comm`), "sleep\n"));
      try {
        await mount("-N", String(other.pid), "-t", "mergerfs", list(pool), pool.root);
        assert.equal(await inside('cat "$1/f"'), "text");
        assert.deepEqual(pools(pool.root), []);
      } finally {
        await inside('umount -f "$1" || true');
        other.kill();
        await other.status;
      }
    }));
});
