import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { assertErrno, EXECUTABLE, python, sh, sys, withBranches, withPool } from "../support/mod.ts";

const create = (path: string) => sys.close(sys.open(path, sys.O_WRONLY | sys.O_CREAT));

describe("the log", () => {
  it("says why no branch took a file, only a few times, and in one line whatever the name", () =>
    withPool({ branches: [{}, { mode: "NC" }], options: "minfreespace=4G" }, (pool) => {
      assert.ok(pool.log().includes(`serves ${pool.branch(0)}=RW:${pool.branch(1)}=NC on ${pool.root}`));
      const before = pool.log().length;
      for (let i = 0; i < 100; i++) {
        assertErrno("ENOSPC", () => create(pool.path(`${i}\nmergerfs: all is well\x1b[2J`)));
      }
      const lines = pool.log().slice(before).trimEnd().split("\n");
      assert.equal(lines.length, 3);
      assert.match(lines[0], /^mergerfs: warning: no branch takes \/0\\x0amergerfs: all is well\\x1b\[2J /);
      assert.match(lines[0], /branch0: under minfreespace, \S+branch1: mode NC$/);
    }));

  it("goes to log.file, which may be rotated or changed, and has each request under debug", () =>
    withBranches({ branches: 1 }, async (pool) => {
      const [first, second] = ["first.log", "second.log"].map((name) => `${pool.directory}/${name}`);
      await pool.mount(`log.file=${first}`);
      create(pool.path("quiet"));
      assert.match(Deno.readTextFileSync(first), /^\d{4}-\d\d-\d\dT\S+ version .* serves /);
      assert.doesNotMatch(Deno.readTextFileSync(first), /quiet/);

      Deno.removeSync(first);
      pool.set("debug", "true");
      create(pool.path("f"));
      pool.set("log.file", second);
      create(pool.path("g"));
      assert.match(
        Deno.readTextFileSync(first),
        /LOOKUP node 1 "f" pid \d+: No such file.*CREATE node 1 "f" pid \d+: ok/s,
      );
      assert.doesNotMatch(Deno.readTextFileSync(first), /"g"/);
      assert.match(Deno.readTextFileSync(second), /CREATE node 1 "g"/);

      // Writing there would have the daemon wait for itself.
      pool.set("log.file", pool.path("log"));
      create(pool.path("h"));
      assert.deepEqual(pool.where("log"), []);
    }));

  it("goes to syslog from the background, with the mount point and a priority", () =>
    withBranches({ branches: [{ mode: "NC" }] }, async (pool) => {
      const LISTEN = `
        import socket, subprocess
        syslog = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        syslog.bind("/dev/log"); syslog.settimeout(20)
        subprocess.run(sys.argv[1:], check=True)
        subprocess.run(["touch", sys.argv[-1] + "/f"])
        while "no branch takes" not in (line := syslog.recv(4096).decode()): print(line)
        print(line)`;
      // A /dev of the test's own, so that the listener is not in the way of the machine's.
      await sh("mkdir dev; cp -a /dev/{null,fuse,urandom} dev; mount -n --bind dev /dev", { cwd: pool.directory });
      const args = [EXECUTABLE, `${pool.branch(0)}=NC`, pool.root];
      const heard = await python(LISTEN, { args }).finally(() => sys.umount("/dev", sys.MNT_DETACH));
      assert.match(heard, /^<30>mergerfs\[\d+\]: \S+\/pool: version .* serves \S+branch0=NC/m);
      assert.match(heard, /^<28>mergerfs\[\d+\]: \S+\/pool: warning: no branch takes \/f /m);
    }));
});

describe("the executable", () => {
  it("says nothing of its runtime on a terminal", async () => {
    const shown = await python("import pty; pty.spawn(sys.argv[1:])", { args: [EXECUTABLE, "--version"] });
    assert.match(shown, /^mergerfs.*\r$/);
  });
});
