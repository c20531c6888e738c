import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { makeFaulty } from "../support/faulty_branch.ts";
import { assertErrno, eventually, type Pool, type PoolSpec, sh, sys, withBranches, withPool } from "../support/mod.ts";
import { descriptorCount, statusOf } from "../support/upheaval.ts";

const SPEC: PoolSpec = {
  branches: [{ files: { "d/first": "1", "twice": "first" } }, { files: { "d/second": "2", "twice": "second" } }],
  options: "category.create=ff,cache.entry=0,cache.attr=0",
};

async function assertSecondServesAlone(pool: Pool): Promise<void> {
  assert.equal(await pool.sh("ls d; cat twice d/second"), "second\nsecond2");
  await pool.sh("mkdir d/made; echo x > d/made/f; mv d/made/f d/made/g; chmod 600 d/made/g; test -f $B1/d/made/g");
  await pool.sh("rm -r d/made");
  assert.equal(sys.statfs(pool.root).total, sys.statfs(pool.branch(1)).total);
}

async function assertFirstIsBack(pool: Pool): Promise<void> {
  assert.equal(await pool.sh("ls d; cat twice"), "first\nsecond\nfirst");
  await eventually(() => pool.sh("touch probe; test -f $B0/probe; rm probe").finally(() => pool.sh("rm -f probe")));
  assert.equal(statusOf(pool).restarts, 0);
}

describe("a failing branch", () => {
  it("is passed over while it gives EIO or has lost its server, is logged, and serves again", () =>
    withBranches(SPEC, async (pool) => {
      const disk = await makeFaulty(pool.branch(0));
      await pool.mount();
      const fd = sys.open(pool.path("d/first"), sys.O_RDWR);
      for (const error of ["EIO", "ENOTCONN"] as const) {
        disk.fail(error);
        await assertSecondServesAlone(pool);
        assertErrno(error, () => sys.pwrite(fd, "x", 0));
        disk.recover();
        await assertFirstIsBack(pool);
        assert.equal(sys.preadText(fd), "1");
      }
      assert.match(pool.log(), /branch0 fails \(.*Input\/output error/i);
    }));

  it("loses a create to the next branch, and reports a failed write, sync or removal", () =>
    withBranches(SPEC, async (pool) => {
      const disk = await makeFaulty(pool.branch(0));
      await pool.mount();
      const fd = sys.open(pool.path("d/first"), sys.O_RDWR);
      disk.fail("EIO", "make", "write", "sync", "remove");
      await pool.sh("touch d/file; mkdir d/directory");
      assert.deepEqual([pool.where("d/file"), pool.where("d/directory")], [[1], [1]]);
      assertErrno("EIO", () => sys.write(fd, "x"));
      assertErrno("EIO", () => sys.fsync(fd));
      assertErrno("EIO", () => sys.unlink(pool.path("twice")));
    }));

  it("keeps its file when the branch that it is moving to fails, and the writer gets ENOSPC", () =>
    withBranches({ branches: [{ size: "64K", files: { f: "x".repeat(65536) } }, {}] }, async (pool) => {
      const disk = await makeFaulty(pool.branch(1));
      await pool.mount();
      const fd = sys.open(pool.path("f"), sys.O_RDWR | sys.O_APPEND);
      for (const call of ["make", "write", "change", "sync", "rename"] as const) {
        disk.fail("EIO", call);
        assertErrno("ENOSPC", () => sys.write(fd, "y"));
        assert.deepEqual([pool.where("f"), sys.readdir(disk.store)], [[0], []], `after a failed ${call}`);
      }
      disk.recover();
      sys.write(fd, "y");
      assert.ok(Deno.readTextFileSync(pool.branch(1, "f")) === `${"x".repeat(65536)}y`);
    }));

  it("can be unmounted and vanish, and serves again when it is back", () =>
    withPool(SPEC, async (pool) => {
      await pool.sh("ls -lR");
      const args = [pool.branch(0), `${pool.directory}/away`];
      await eventually(() => assert.equal(statusOf(pool).handles, 0));
      await sh('mkdir "$2"; mount -n --bind "$1" "$2"; umount -n "$1"; rmdir "$1"', { args });
      await assertSecondServesAlone(pool);
      await sh('mkdir "$1"; mount -n --bind "$2" "$1"', { args });
      await assertFirstIsBack(pool);
    }));

  it("can turn read-only, is still read, and takes files again when it is writable", () =>
    withPool(SPEC, async (pool) => {
      await pool.sh("touch before; mount -n -o remount,ro $B0; touch after; mkdir made");
      assert.deepEqual(["before", "after", "made"].map((name) => pool.where(name)), [[0], [1], [1]]);
      assert.equal(await pool.sh("cat d/first"), "1");
      assertErrno("EROFS", () => sys.open(pool.path("d/first"), sys.O_WRONLY));
      assertErrno("EROFS", () => sys.unlink(pool.path("d/first")));
      await pool.sh("mount -n -o remount,rw $B0");
      await assertFirstIsBack(pool);
      await pool.sh("echo more >> d/first");
    }));

  it("leaves the control file answering when it is the only branch", () =>
    withBranches({ ...SPEC, branches: [{ files: { f: "text" } }] }, async (pool) => {
      const disk = await makeFaulty(pool.branch(0));
      await pool.mount();
      disk.fail("EIO");
      assertErrno("EIO", () => sys.readdir(pool.root));
      pool.set("branches", disk.store);
      assert.equal(await pool.sh("cat f"), "text");
    }));
});

describe("running out", () => {
  it("of inodes on one branch sends creates to another, and on all gives ENOSPC until one is freed", () =>
    withPool({ ...SPEC, branches: Array(2).fill({ mountOptions: "nr_inodes=6" }) }, async (pool) => {
      await pool.sh("touch {1..10}");
      assertErrno("ENOSPC", () => sys.open(pool.path("f"), sys.O_CREAT));
      assertErrno("ENOSPC", () => sys.mkdir(pool.path("d")));
      assertErrno("ENOSPC", () => sys.symlink("target", pool.path("s")));
      assert.equal(sys.statfs(pool.root).freeFiles, 0);
      assert.equal(await pool.sh("echo text > 1; cat 1; rm 2"), "text");
      await eventually(() => sys.mkdir(pool.path("d")));
    }));

  it("of descriptors gives EMFILE, never a wrong answer, and passes", () =>
    withPool({ ...SPEC, options: `${SPEC.options},threads=1` }, async (pool) => {
      const pid = pool.pid;
      await pool.sh("mkdir $B0/e $B1/e; touch $B1/e/f; ls -lR");
      await sh(`prlimit --pid ${pid} --nofile=${descriptorCount(pid) + 14}:`);
      const held: number[] = [];
      assertErrno("EMFILE", () => {
        while (held.length < 100) held.push(sys.open(pool.path("d/first"), sys.O_RDWR));
      });
      // With each descriptor that comes free, an operation gets further before it runs short.
      const rightOrShort = (call: () => unknown, expected: unknown) => {
        try {
          assert.deepEqual(call(), expected);
        } catch (error) {
          if ((error as { code?: string }).code !== expected) assertErrno("EMFILE", () => raise(error));
        }
      };
      while (held.length > 0) {
        assert.equal(sys.preadText(held[0]), "1");
        rightOrShort(() => sys.stat(pool.path("d/second")).size, 1);
        rightOrShort(() => sys.readdir(pool.path("d")).map(({ name }) => name), ["first", "second"]);
        rightOrShort(() => sys.open(pool.path("d/second"), sys.O_CREAT | sys.O_EXCL), "EEXIST");
        rightOrShort(() => sys.rmdir(pool.path("e")), "ENOTEMPTY");
        rightOrShort(() => sys.statfs(pool.root).total, 2 * sys.statfs(pool.branch(0)).total);
        assert.deepEqual([pool.where("e"), pool.where("d/second")], [[0, 1], [1]]);

        for (const index of [0, 1]) Deno.writeTextFileSync(pool.branch(index, "from"), "");
        rightOrShort(() => [sys.rename(pool.path("from"), pool.path("to")), pool.where("from")], [0, []]);
        for (const index of [0, 1]) Deno.writeTextFileSync(pool.branch(index, "to"), "");
        rightOrShort(() => [sys.unlink(pool.path("to")), pool.where("to")], [0, []]);
        sys.close(held.pop()!);
      }
      await assertFirstIsBack(pool);
    }));

  it("of descriptors puts off the start of a worker, and does not end the server", () =>
    withPool({ ...SPEC, options: `${SPEC.options},threads=1` }, async (pool) => {
      const pid = pool.pid;
      await sh(`prlimit --pid ${pid} --nofile=${descriptorCount(pid) + 4}:`);
      pool.set("func.readdir", "cosr:2");
      await eventually(() => assert.match(pool.log(), /cannot start another worker.*limit on open files/));
      assert.equal(sys.stat(pool.path("twice")).size, 5);
      await sh(`prlimit --pid ${pid} --nofile=1000:`);
      await eventually(() => assert.ok(statusOf(pool).workers.length >= 2));
      await assertFirstIsBack(pool);
    }));

  it("of open files leaves descriptors for other requests, and for workers when a branch hangs", () =>
    withBranches({ ...SPEC, options: `${SPEC.options},passthrough.io=off` }, async (pool) => {
      const disk = await makeFaulty(pool.branch(0));
      await pool.mount();
      await sh(`prlimit --pid ${pool.pid} --nofile=600:`);
      const held: number[] = [];
      assertErrno("EMFILE", () => {
        while (held.length < 600) held.push(sys.open(pool.path("d/second")));
      });
      assert.equal(held.length, 450);
      assertErrno("EMFILE", () => sys.open(pool.path("new"), sys.O_CREAT | sys.O_WRONLY));
      assertErrno("EMFILE", () => sys.open(pool.path("d/second"), sys.O_TRUNC | sys.O_WRONLY));
      assert.deepEqual(pool.where("new"), []);
      assert.equal(await pool.sh("ls d"), "first\nsecond");
      assert.match(pool.log(), /450 files are open.*limit on open files/);

      sys.close(held.pop()!);
      await eventually(() => assert.equal(statusOf(pool).handles, held.length));
      disk.hang("read");
      const reading = pool.sh("cat d/first");
      await disk.untilStuck(1);
      assert.equal(sys.preadText(held[0]), "2");
      disk.recover();
      assert.equal(await reading, "1");
      held.forEach(sys.close);
      await assertFirstIsBack(pool);
    }));
});

function raise(error: unknown): never {
  throw error;
}
