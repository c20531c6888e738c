/** Lines that mergerfs 2.42 mounts with, what it lets change afterwards, and mounts that start in trouble. */

import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import {
  eventually,
  EXECUTABLE,
  findMounts,
  mergerfs,
  python,
  readTree,
  run,
  sh,
  sys,
  withBranches,
  withPool,
} from "../support/mod.ts";

const ONE_FILE = [{ files: { f: "text" } }];
/** fusermount3 serves only a user who has a name. */
const user = { uid: 65534 };

describe("options that mergerfs 2.42 takes", () => {
  it("mount, and shut no user out", () => {
    const options = "auto_unmount,allow_root,acl,user_xattr,errors=remount-ro,gid-cache.expire-timeout=60," +
      "remember=-1,symlinkify-timeout=-1,uid=-1,gid=-1,umask=-1";
    return withPool({ branches: ONE_FILE, options }, async (pool) => {
      assert.equal(await pool.sh("cat f", { user }), "text");
      assert.deepEqual(["never-forget-nodes", "uid", "umask"].map((key) => pool.get(key)), ["true", "", ""]);
    });
  });

  it("uid, gid and umask change what a mounted pool shows, at once and back again", () =>
    withPool({ branches: ONE_FILE, options: "cache.attr=600,cache.entry=600" }, async (pool) => {
      const shown = () => pool.sh("stat -c '%u %g %a' f");
      const before = await shown();
      for (const [key, value] of [["uid", "7"], ["gid", "8"], ["umask", "027"]]) pool.set(key, value);
      assert.equal(await shown(), "7 8 750");
      for (const key of ["uid", "gid", "umask"]) pool.set(key, "-1");
      assert.equal(await shown(), before);
    }));

  it("readahead is set at the mount and later, on the pool and its disk", () =>
    withPool({ branches: [{ fs: "ext4" }], options: "readahead=512" }, async (pool) => {
      const values = () =>
        pool.sh('for each in . "$B0"; do cat /sys/class/bdi/$(mountpoint -d $each)/read_ahead_kb; done');
      assert.equal(await values(), "512\n512");
      pool.set("readahead", "128");
      assert.equal(await values(), "128\n128");
    }));

  it("those that count only at the mount can be set, and the log says that nothing changes", () =>
    withPool({ branches: 1 }, async (pool) => {
      for (const [key, value] of [["lazy-umount-mountpoint", "true"], ["passthrough.max-stack-depth", "2"]]) {
        pool.set(key, value);
        assert.equal(pool.get(key), value);
        await eventually(() => assert.match(pool.log(), new RegExp(`${key} has no effect`)));
      }
    }));
});

describe("mount flags", () => {
  it("nosymfollow holds for every user of root's pool", () =>
    withPool({ branches: ONE_FILE, options: "nosymfollow" }, async (pool) => {
      await pool.sh("ln -s f link");
      for (const who of [undefined, user]) await assert.rejects(pool.sh("cat link", { user: who }), /Too many levels/);
    }));

  // Which of the two happens depends on the version of fuse3.
  it("an ordinary user's are never dropped in silence, and nosymfollow never at all", () =>
    withBranches({ branches: 1, user }, async (pool) => {
      for (const flag of ["nosymfollow", "nodiratime"]) {
        const { code, stderr } = await mergerfs(["-o", `minfreespace=0,${flag}`, pool.branch(0), pool.root], { user });
        const [mount] = findMounts(pool.root);
        if (!mount?.options.includes(flag)) {
          assert.match(stderr, new RegExp(`mergerfs: .*${flag}.* needs .*fuse3`));
          assert.deepEqual([code, Boolean(mount)], flag === "nosymfollow" ? [1, false] : [0, true]);
        }
        if (mount) sys.umount(pool.root);
      }
    }));
});

describe("a mount whose daemon is dead", () => {
  for (const [who, mounter] of [["root", undefined], ["an ordinary user", user]] as const) {
    it(`is replaced by the next mount of ${who}`, () =>
      withPool({ branches: ONE_FILE, user: mounter, options: "cache.attr=600,cache.entry=600" }, async (pool) => {
        const server = await sh('getfattr --only-values -n user.mergerfs.pid "$1/.mergerfs"', {
          user: mounter,
          args: [pool.root],
        });
        pool.process.kill("SIGKILL");
        await pool.ended();
        await run(["kill", "-KILL", server]);
        await eventually(() => assert.rejects(sh('ls "$1"', { user: mounter, args: [pool.root] }), /not connected/));
        const { code, stderr } = await mergerfs([pool.branch(0), pool.root], { user: mounter });
        assert.equal(code, 0, stderr);
        assert.equal(findMounts(pool.root).length, 1);
        assert.equal(await sh('cat "$1/f"', { user: mounter, args: [pool.root] }), "text");
      }));
  }
});

describe("a pool's processes", () => {
  it("tell a listener whose queue was full that the pool is ready", () =>
    withBranches({ branches: 1 }, (pool) =>
      python(
        `
        import socket, subprocess, time
        def datagrams(): return socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        listener = datagrams(); listener.bind("notify")
        try:
            while True: datagrams().sendto(b"", socket.MSG_DONTWAIT, "notify")
        except BlockingIOError: pass
        daemon = subprocess.Popen([sys.argv[1], "-f", "branch0", "pool"], env={"NOTIFY_SOCKET": os.path.abspath("notify")},
                                  stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        # The supervisor takes SIGUSR2 over after its first try.
        def caught(): return int(open(f"/proc/{daemon.pid}/status").read().split("SigCgt:")[1].split()[0], 16)
        while not (os.path.exists("pool/.mergerfs") and caught() >> 11 & 1): time.sleep(0.01)
        listener.settimeout(10)
        while listener.recv(99) != b"READY=1": pass`,
        { cwd: pool.directory, args: [EXECUTABLE] },
      )));

  it("find libfuse through LD_LIBRARY_PATH, also after a crash", () =>
    withBranches({ branches: ONE_FILE }, async (pool) => {
      await sh(
        `mkdir lib; cp "$(ldconfig -p | awk '/libfuse3.so.[0-9]/ { print $NF; exit }')" lib
        LD_LIBRARY_PATH=lib "$1" branch0 pool`,
        { cwd: pool.directory, args: [EXECUTABLE] },
      );
      const first = pool.pid;
      Deno.kill(first, "SIGKILL");
      await eventually(() => assert.notEqual(pool.pid, first));
      assert.ok(Deno.readTextFileSync(`/proc/${pool.pid}/maps`).includes(`${pool.directory}/lib/libfuse3`));
      assert.deepEqual(readTree(pool.root), { f: "text" });
    }));
});

describe("fsck.mergerfs", () => {
  it("takes the flags of mergerfs 2.42, and overwrites no copy", () =>
    withPool(
      { branches: [{ files: { f: "short", g: "same" } }, { files: { f: "the longer", g: "same" } }] },
      async (pool) => {
        const fsck = (...args: string[]) => mergerfs(["fsck.mergerfs", ...args, pool.root]);
        Deno.chownSync(pool.branch(1, "g"), 1500, 1500);
        const owners = () => new Set([0, 1].map((index) => Deno.statSync(pool.branch(index, "g")).uid)).size;
        const report = await fsck("--fix=none", "--check-size", "true", "--copy-file=false");
        assert.deepEqual([report.code, report.stderr, owners()], [1, "", 2]);
        assert.match(report.stdout, /copies differ/);
        assert.match(
          (await fsck("--fix", "largest", "--check-size", "--copy-file")).stderr,
          /no copy is ever overwritten/,
        );
        assert.equal(owners(), 1);
        assert.deepEqual(pool.branches.map((path) => readTree(path).f), ["short", "the longer"]);
      },
    ));

  it("fails on a path that is in no pool", async () => {
    for (const args of [["/mnt/mistyped"], ["-y", "/usr"]]) {
      const { code, stderr } = await mergerfs(["fsck.mergerfs", ...args]);
      assert.notEqual(code, 0);
      assert.match(stderr, /pool/);
    }
  });
});
