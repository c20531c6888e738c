/** Upkeep changes nothing that a user sees, and says what it did not do. */
import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { EXECUTABLE, mergerfs, type Pool, python, readTree, run, withPool } from "../support/mod.ts";
import { command } from "../support/upkeep.ts";

const STRANGER = { user: { uid: 1600 } };
const strangerReads = (pool: Pool, name: string) => pool.sh(`cat ${name} 2>/dev/null || true`, STRANGER);

/** `f` is on two branches of three, and the hidden copy is the newer. */
const withTwins = (setUp: string, body: (pool: Pool) => unknown) =>
  withPool({
    branches: [{ files: { f: "secret" } }, { files: { f: "secret" } }, {}],
    options: "cache.attr=0,cache.entry=0,posix-acl=true",
  }, async (pool) => {
    await pool.sh(`touch -d 2001-01-01 $B0/f; ${setUp}`);
    await body(pool);
  });

async function olderTool(pool: Pool, name: string, ...args: string[]): Promise<string> {
  const link = `${pool.directory}/${name}`;
  await pool.sh(`ln -sf "${EXECUTABLE}" "${link}"`);
  const { stdout, stderr } = await run([link, ...args, pool.root]);
  return stdout + stderr;
}

describe("a private file", () => {
  for (const [how, setUp] of [["its mode", "chmod 600 $B0/f"], ["an ACL", "setfacl -m u:1600:- $B0/f"]]) {
    it(`is not replaced by a public twin, when ${how} keeps it private`, () =>
      withTwins(setUp, async (pool) => {
        assert.match(await command(1, "dedup", pool.root, "--keep", "newest", "-e"), /another owner, mode/);
        await olderTool(pool, "mergerfs.dup", "-d", "newest", "-c", "1", "-p", "-e");
        assert.deepEqual([pool.where("f"), await strangerReads(pool, "f")], [[0, 1], ""]);
        await command(0, "dedup", pool.root, "-e");
        assert.deepEqual(pool.where("f"), [0]);
      }));
  }

  it("gives its mode to a copy that dup puts ahead of it", () =>
    withTwins("chmod 600 $B0/f; mv $B1/f $B2/; mv $B0/f $B1/", async (pool) => {
      await olderTool(pool, "mergerfs.dup", "-d", "newest", "-c", "3", "-e");
      assert.deepEqual([pool.where("f"), await strangerReads(pool, "f")], [[0, 1, 2], ""]);
    }));

  it("is opened by fsck --fix only with --widen", () =>
    withTwins("chown 1500 $B0/f; chmod 600 $B0/f", async (pool) => {
      assert.match(await command(1, "fsck", pool.root, "--fix", "newest", "-e"), /more users access.* --widen/);
      await pool.sh("chown 1600 $B1/f; chmod 600 $B1/f");
      await command(1, "fsck", pool.root, "--fix", "newest", "-e");
      assert.equal(await strangerReads(pool, "f"), "");
      await command(0, "fsck", pool.root, "--fix", "newest", "--widen", "-e");
      assert.equal(await strangerReads(pool, "f"), "secret");
    }));

  it("is not opened by the repair of a hidden link to it", () =>
    withTwins("chmod 600 $B1/f; ln $B1/f $B1/private", async (pool) => {
      await command(1, "fsck", pool.root, "--fix", "shown", "-e");
      assert.equal(await strangerReads(pool, "private"), "");
    }));

  it("stays behind a directory that is private only on its own branch", () =>
    withPool({ branches: [{ files: { "d/": "" } }, { files: { "d/e/f": "secret" } }] }, async (pool) => {
      await pool.sh("chmod 700 $B1/d");
      assert.match(await command(1, "dup", pool.root, "-e"), /left \S*d\/e\/f: .*mergerfs fsck/);
      await command(1, "fsck", pool.root, "--fix", "shown", "-e");
      await command(1, "drain", pool.root, pool.branch(1), "-e");
      assert.deepEqual([pool.where("d/e/f"), await strangerReads(pool, "d/e/f")], [[1], ""]);
    }));
});

describe("a twin with other hard links", () => {
  it("does not take a file's place, so that a write leaves the other name alone", () =>
    withTwins("ln $B1/f $B1/snapshot", async (pool) => {
      await command(1, "dedup", pool.root, "--keep", "newest", "-e");
      await command(1, "drain", pool.root, pool.branch(0), "-e");
      assert.equal(await pool.sh("echo new > f; cat snapshot"), "secret");
    }));
});

describe("a stale copy with the right size and time", () => {
  it("is reported by dup, while fsck says that it did not look", () =>
    withTwins("printf SECRET > f; touch -r $B1/f f", async (pool) => {
      assert.match(await command(1, "dup", pool.root), /branch1\/f: another branch has something different/);
      await command(1, "dup", pool.root, "-e");
      assert.match(await command(0, "fsck", pool.root), /contents of 1 file .* not compared. --compare/);
      assert.doesNotMatch(await command(1, "fsck", pool.root, "--compare"), /not compared/);
    }));
});

describe("an exclusion", () => {
  const files = { "appdata/db": "1", "a{1,2}": "2", film: "3" };

  it("matches the path on the branch, and is warned of only if it matches nothing", () =>
    withPool({ branches: [{ files }, { files: { other: "4" } }, {}] }, async (pool) => {
      const plan = async (glob: string) => {
        const said = await command(0, "dup", pool.root, "-E", glob);
        return [
          said.includes("matches nothing"),
          ...said.matchAll(/^copy \S*branch\d\/(\S+)/gm).map(([, name]) => name),
        ];
      };
      assert.deepEqual(await plan(`${pool.directory}/b*/appdata/*`), [false, "a{1,2}", "film", "other"]);
      assert.deepEqual(await plan(`${pool.branch(0)}/*`), [false, "other"]);
      assert.deepEqual(await plan("a{1,2}"), [false, "film", "appdata/db", "other"]);
      assert.deepEqual(await plan("/apdata"), [true, "a{1,2}", "film", "appdata/db", "other"]);
      assert.match(await command(0, "fsck", pool.root, "-I", "*.mkv"), /warning: "\*\.mkv" matches nothing/);
    }));

  it("of a path spans directories in the older tools, with no slash in it", () =>
    withPool({ branches: [{ size: "8M", files }, { size: "8M" }] }, async (pool) => {
      await pool.sh("head -c 1M /dev/zero | tee $B0/appdata/{1,2,3}.db > $B0/appdata/db");
      await olderTool(pool, "mergerfs.balance", "-p", "0", "-E", "*app*db");
      assert.deepEqual(pool.where("appdata"), [0]);
      assert.notDeepEqual(readTree(pool.branch(1)), {});
    }));
});

describe("a file that a crash left set aside", () => {
  it("does not move, and keeps drain from calling the branch empty", () =>
    withPool({ branches: [{ files: { "d/.mergerfs.aside1.00000001.f": "only" } }, {}] }, async (pool) => {
      assert.match(await command(1, "drain", pool.root, pool.branch(0)), /set it aside; run mergerfs fsck/);
      assert.match(await command(0, "dup", pool.root, "-e"), /Nothing to do/);
    }));
});

describe("the commands' manners", () => {
  it("--dry-run changes nothing, even beside --execute", () =>
    withTwins("chmod 600 $B1/f", async (pool) => {
      const state = async () => [pool.get("branches"), await pool.sh("find $B0 $B1 $B2 -printf '%p %m\\n'")];
      const before = await state();
      for (const args of [["dedup"], ["mktrash"], ["dup", "-c", "3"], ["drain", pool.branch(1)]]) {
        await command(0, args[0], pool.root, ...args.slice(1), "-e", "-n");
      }
      await command(1, "fsck", pool.root, "--fix", "newest", "-e", "--dry-run");
      assert.deepEqual(await state(), before);
    }));

  it("say to use sudo where that would help", () =>
    withPool({ branches: [{ files: { "d/f": "" } }] }, async (pool) => {
      await pool.sh("chmod 700 $B0/d");
      assert.match((await mergerfs(["fsck", pool.root], STRANGER)).stdout, /Permission denied; run this with sudo/);
    }));

  it("fsck has column heads and names the repair, in whole words on a terminal of 80 columns", () =>
    withTwins("chmod 600 $B1/f; echo 1 > $B0/g; echo 22 > $B1/g", async (pool) => {
      const piped = await command(1, "fsck", pool.root);
      assert.match(piped, /BRANCH +TYPE +MODE +OWNER +SIZE +MODIFIED[^]*--fix WHICH --execute[^]*No flag repairs/);
      const shown = await python(
        `
        import pty, fcntl, struct, termios
        pid, fd = pty.fork()
        if pid == 0:
            fcntl.ioctl(1, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
            os.execve(sys.argv[1], sys.argv[1:], {"TERM": "dumb"})
        try:
            while data := os.read(fd, 4096): sys.stdout.buffer.write(data)
        except OSError: os.wait()`,
        { args: [EXECUTABLE, "fsck", pool.root] },
      );
      assert.deepEqual(shown.split(/\r?\n/).filter((line) => line.length > 80), []);
      assert.deepEqual(shown.match(/\S+/g), piped.match(/\S+/g));
    }));
});
