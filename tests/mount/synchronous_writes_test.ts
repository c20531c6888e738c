import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { defaultSettings } from "../../src/config/defaults.ts";
import { syncfs } from "../../src/vfs/sync.ts";
import { Pool as Union, standAlone } from "../../src/union/pool.ts";
import { cutPower, reboot, syncDisks } from "../support/disks.ts";
import { makeFaulty } from "../support/faulty_branch.ts";
import { AIO_WRITE } from "../support/aio.ts";
import { assertErrno, eventually, type Pool, python, readTree, sys, withBranches, withPool } from "../support/mod.ts";

const disk = (files = {}) => ({ fs: "ext4", size: "16M", files, mountOptions: "commit=600" } as const);

/** Runs each script in a directory of its own disk, cuts the power, and returns what each directory then holds. */
async function afterPowerCut(options: string, scripts: string[]): Promise<unknown[]> {
  const branches = scripts.map((_, index) => disk({ [`${index}/f`]: "", [`${index}/old`]: "commit" }));
  let trees: unknown[] = [];
  await withPool({ branches, options: `category.create=epff,${options}` }, async (pool) => {
    syncDisks(...pool.branches);
    for (const [index, script] of scripts.entries()) {
      // The script cuts the power itself, since closing its files could write them out.
      const cut = `fcntl.ioctl(os.open(sys.argv[1], 0), ${FS_IOC_SHUTDOWN}, struct.pack("I", ${NO_LOG_FLUSH}))`;
      await python(`${AIO_WRITE}\nimport fcntl\n${script}\n${cut}`, {
        cwd: pool.path(`${index}`),
        args: [pool.branch(index)],
      });
    }
    await restart(pool);
    trees = scripts.map((_, index) => readTree(pool.branch(index, `${index}`)));
  });
  return trees;
}

const FS_IOC_SHUTDOWN = 0x8004587d, NO_LOG_FLUSH = 2;

async function restart(pool: Pool): Promise<void> {
  await pool.unmount();
  await reboot(...pool.branches);
}

const WRITTEN = { f: "commit", old: "commit" };
const open = (flags = "0", name = "f") => `fd = os.open("${name}", os.O_WRONLY | ${flags})\n`;
const WRITE = 'os.write(fd, b"commit")';
const CHATTR = 'assert os.system("chattr +S f") == 0\n';

describe("a power cut", () => {
  it("loses a plain write", async () => {
    assert.deepEqual(await afterPowerCut("", [open() + WRITE]), [{ ...WRITTEN, f: "" }]);
  });

  for (const options of ["", "passthrough.io=rw", "cache.files=auto-full,cache.writeback=true"]) {
    it(`keeps every kind of synchronous write, under ${options || "the defaults"}`, async () => {
      const scripts = [
        open("os.O_DSYNC") + WRITE,
        open() + 'os.pwritev(fd, [b"commit"], 0, os.RWF_DSYNC)',
        open("os.O_APPEND") + 'os.pwritev(fd, [b"commit"], 0, os.RWF_SYNC)',
        open() + 'aio_write(fd, b"commit", os.RWF_DSYNC)',
        CHATTR + open() + WRITE,
      ];
      assert.deepEqual(await afterPowerCut(options, scripts), scripts.map(() => WRITTEN));
    });
  }

  it("keeps a copy, a truncation and an allocation through a descriptor with O_SYNC", async () => {
    const scripts = [
      open("os.O_SYNC") + 'os.copy_file_range(os.open("old", 0), fd, 6)',
      open("os.O_SYNC | os.O_TRUNC", "old"),
      open("os.O_SYNC", "old") + "os.ftruncate(fd, 3)",
      open("os.O_SYNC") + "os.posix_fallocate(fd, 0, 2)",
    ];
    assert.deepEqual(await afterPowerCut("", scripts), [
      WRITTEN,
      { f: "", old: "" },
      { f: "", old: "com" },
      { f: "\0\0", old: "commit" },
    ]);
  });

  for (const options of ["sync", "sync,passthrough.io=rw"]) {
    it(`keeps writes, truncations and removals under ${options}`, async () => {
      const scripts = [open() + WRITE, 'os.truncate("old", 3)', 'os.unlink("old")'];
      assert.deepEqual(await afterPowerCut(options, scripts), [WRITTEN, { f: "", old: "com" }, { f: "" }]);
    });
  }

  it("keeps changes to names under dirsync", async () => {
    const scripts = [open("os.O_CREAT", "new"), 'os.rename("old", "new")', 'os.link("old", "new")', 'os.unlink("f")'];
    assert.deepEqual(await afterPowerCut("dirsync", scripts), [
      { f: "", new: "", old: "commit" },
      { f: "", new: "commit" },
      { f: "", new: "commit", old: "commit" },
      { old: "commit" },
    ]);
  });

  // Few kernels send SYNCFS, so this calls what answers it.
  it("keeps what was on every branch at a syncfs", () =>
    withBranches({ branches: [disk(), disk()] }, async (pool) => {
      const paths = [pool.branch(0), `${pool.directory}/missing`, pool.branch(1)];
      const branches = paths.map((path) => ({ path, mode: "RW" as const, minFreeSpace: null }));
      const union = new Union({ ...defaultSettings(), branches }, standAlone({ info() {}, warn() {} }));
      for (const branch of pool.branches) Deno.writeTextFileSync(`${branch}/f`, "commit");
      assert.equal(syncfs({ pool: union }), 0);
      union.opened.closeFrom(0);
      cutPower(...pool.branches);
      await reboot(...pool.branches);
      assert.deepEqual(pool.branches.map((branch) => readTree(branch)), [{ f: "commit" }, { f: "commit" }]);
    }));
});

describe("a sync that fails", () => {
  it("fails the write that asked for it, and no other", () =>
    withBranches({ branches: [{ files: { f: "" } }] }, async (pool) => {
      const branch = await makeFaulty(pool.branch(0));
      await pool.mount();
      branch.fail("EIO", "sync");
      await python(open() + WRITE, { cwd: pool.root });
      await assert.rejects(python(open() + 'os.pwritev(fd, [b"x"], 0, os.RWF_DSYNC)', { cwd: pool.root }), /Errno 5/);
      await pool.unmount();
      await pool.mount("sync");
      assertErrno("EIO", () => sys.truncate(pool.path("f"), 1));
      await eventually(() => assert.equal(JSON.parse(pool.get("status")).handles, 0));
    }));
});
