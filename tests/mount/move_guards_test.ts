import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { FIRST_THEN_ROOMIEST, writeUntilRefused } from "../support/filling.ts";
import { EXECUTABLE, mergerfs, Pool, python, readTree, setAppendOnly, sys, withPool } from "../support/mod.ts";
import { command } from "../support/upkeep.ts";

const { O_APPEND, O_RDWR, O_WRONLY } = sys;
const STRANGER = { uid: 1501 };

/** Runs `body` with a second pool on the same branches, in the order that `list` gives. */
async function withSecondPool(first: Pool, list: string[], body: (second: Pool) => unknown) {
  const second = new Pool(`${first.directory}/second`, [], { list: () => list });
  Deno.mkdirSync(second.root, { recursive: true });
  await second.mount();
  await body(second);
  await second.unmount();
}

describe("a file that somebody else can write", () => {
  it("stays under a writer on its branch, in another pool or behind a mapping, and moves once they have gone", () =>
    withPool({ branches: [{ files: { direct: "a", pooled: "a", mapped: "a", idle: "a" } }, {}] }, async (pool) => {
      await withSecondPool(pool, pool.branches, async (second) => {
        const writers = [pool.branch(0, "direct"), second.path("pooled")].map((path) =>
          sys.open(path, O_WRONLY | O_APPEND)
        );
        // Python's own mmap keeps a descriptor.
        const said = await python(
          `
          import ctypes, mmap, subprocess
          libc = ctypes.CDLL(None)
          libc.mmap.restype = ctypes.POINTER(ctypes.c_char)
          fd = os.open(sys.argv[1], os.O_RDWR)
          page = libc.mmap(None, ctypes.c_size_t(1), mmap.PROT_WRITE, mmap.MAP_SHARED, fd, ctypes.c_long(0))
          os.close(fd)
          page[0] = b"b"
          assert subprocess.run(sys.argv[2:], stderr=subprocess.STDOUT).returncode == 1
          page[0] = b"c"`,
          {
            args: [
              pool.branch(0, "mapped"),
              EXECUTABLE,
              "tier",
              "-e",
              pool.root,
              "--from",
              pool.branch(0),
              "--below=0",
            ],
          },
        );
        for (const name of ["direct", "pooled", "mapped"]) assert.match(said, new RegExp(`left .*${name}: `));
        assert.deepEqual(readTree(pool.branch(1)), { idle: "a" });
        for (const fd of writers) sys.write(fd, "b"), sys.close(fd);
      });
      await command(0, "drain", "-e", pool.root, pool.branch(0));
      assert.deepEqual(readTree(pool.branch(1)), { direct: "ab", pooled: "ab", mapped: "c", idle: "a" });
    }));

  it("keeps its place as a duplicate, and on a full branch", () =>
    withPool({
      branches: [{ size: "1M", files: { twin: "a", growing: "" } }, { files: { twin: "a" } }],
      options: FIRST_THEN_ROOMIEST,
    }, async (pool) => {
      await sys.withOpen(pool.branch(1, "twin"), O_RDWR, () => command(1, "dedup", "-e", "--keep=shown", pool.root));
      assert.deepEqual(pool.where("twin"), [0, 1]);

      sys.withOpen(pool.branch(0, "growing"), O_RDWR, (fd) => {
        assert.equal(sys.withOpen(pool.path("growing"), O_WRONLY, writeUntilRefused).error, "ENOSPC");
        assert.equal(sys.stat(fd).nlink, 1);
      });
      assert.deepEqual(pool.where("growing"), [0]);
      assert.match(pool.log(), /cannot move \/growing .*open for writing outside the pool/);
    }));
});

describe("two pools that each remove the copy that the other keeps", () => {
  const files = Object.fromEntries(Array.from({ length: 600 }, (_, i) => [`d${i % 3}/${i}`, `${i}`]));

  it("leave every file on one branch at least", () =>
    withPool(
      { branches: [{ files }, { files }] },
      (pool) =>
        withSecondPool(pool, pool.branches.toReversed(), async (second) => {
          const runs = await Promise.all(
            [pool, second].map(({ root }) => mergerfs(["dedup", "-e", "--keep=shown", root])),
          );
          for (const { code, stdout, stderr } of runs) assert.ok(code <= 1, stdout + stderr);
          const left = pool.branches.map((branch) => readTree(branch));
          assert.deepEqual(Object.keys(files).filter((name) => left.every((tree) => tree[name] !== files[name])), []);
          assert.ok(Object.keys(files).some((name) => left.some((tree) => !(name in tree))), "Nothing was removed");
        }),
    ));
});

describe("a file in an append-only directory", () => {
  it("gets no second copy from a command or a full disk, so later writes are not hidden", () =>
    withPool({
      branches: [{}, { size: "1M", files: { "d/f": "old", "d/growing": "" } }],
      options: FIRST_THEN_ROOMIEST,
    }, async (pool) => {
      setAppendOnly(pool.branch(1, "d"));
      assert.match(await command(1, "drain", "-e", pool.root, pool.branch(1)), /d\/f: .*not permitted/i);
      assert.equal(await pool.sh("printf ' new' >> d/f; cat d/f"), "old new");
      assert.equal(sys.withOpen(pool.path("d/growing"), O_WRONLY, writeUntilRefused).error, "ENOSPC");
      assert.deepEqual([pool.where("d/f"), pool.where("d/growing")], [[1], [1]]);
    }));
});

describe("a move lets nobody in", () => {
  it("to a directory that is private only on the file's own branch", () =>
    withPool({
      branches: [{ files: { "d/": "" } }, { size: "1M", files: { "d/secret": "secret" } }],
      before: ([, source]) => Deno.chmodSync(`${source}/d`, 0o700),
    }, async (pool) => {
      assert.equal(sys.withOpen(pool.path("d/secret"), O_WRONLY, writeUntilRefused).error, "ENOSPC");
      assert.match(pool.log(), /cannot move \/d\/secret .*more private/);
      assert.match(await command(1, "drain", "-e", pool.root, pool.branch(1)), /d\/secret: .*more private/);
      assert.deepEqual(pool.where("d/secret"), [1]);
      await assert.rejects(pool.sh("cat d/secret", { user: STRANGER }), /Permission denied|No such file/);
    }));

  it("to the pool's root, when its first branch is drained", () =>
    withPool({
      branches: [{ files: { f: "f" } }, { files: { secret: "secret" } }],
      options: "cache.attr=0",
      before: ([first]) => (Deno.chownSync(first, 1500, 1500), Deno.chmodSync(first, 0o750)),
    }, async (pool) => {
      await command(0, "drain", "-e", pool.root, pool.branch(0));
      await command(0, "branch", "remove", pool.root, pool.branch(0));
      assert.equal(await pool.sh("stat -c '%u %g %a' ."), "1500 1500 750");
      await assert.rejects(pool.sh("cat secret", { user: STRANGER }), /Permission denied/);
    }));
});

describe("a file that has moved", () => {
  it("keeps chattr +S and +A, however small it is", () =>
    withPool(
      { branches: [{ fs: "ext4", files: { synced: "a", quiet: "a", plain: "a" } }, { fs: "ext4" }] },
      async (pool) => {
        const flags = (branch: string) => pool.sh(`cd ${branch}; lsattr synced quiet plain`);
        await pool.sh("chattr +S $B0/synced; chattr +A $B0/quiet");
        const before = await flags("$B0");
        await command(0, "drain", "-e", pool.root, pool.branch(0));
        assert.equal(await flags("$B1"), before);
      },
    ));
});
