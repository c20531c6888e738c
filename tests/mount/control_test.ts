import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { optionsOfKind } from "../../src/config/table.ts";
import { assertErrno, eventually, python, sh, sys, withPool, writeTree } from "../support/mod.ts";
import { statusOf } from "../support/observe.ts";

const PREFIX = "user.mergerfs.";

describe("the control file", () => {
  it("is not listed, gives a value for every key that it lists, and takes each live one back", () =>
    withPool({ branches: [{ mode: "RW,1M" }, { mode: "NC", files: { ".mergerfs": "on a branch" } }] }, (pool) => {
      assert.deepEqual(sys.readdir(pool.root), []);
      assert.equal(Deno.readTextFileSync(pool.path(".mergerfs")), "");
      const keys = sys.listxattr(pool.path(".mergerfs")).map((name) => name.slice(PREFIX.length));
      const before = Object.fromEntries(keys.map((key) => [key, pool.get(key)]));
      assert.equal(before.branches, `${pool.branch(0)}=RW,1M:${pool.branch(1)}=NC`);
      assert.equal(before.srcmounts, pool.branches.join(":"));
      assert.equal(before.mountpoint, pool.root);
      assert.match(before.version, /^\d+\.\d+/);
      assert.match(Deno.readTextFileSync(`/proc/${before.pid}/comm`), /^mergerfs/);

      for (const { name, fixed } of optionsOfKind("current").filter(({ read }) => read)) {
        if (fixed) assertErrno("EROFS", () => pool.set(name, before[name]));
        else pool.set(name, before[name]);
      }
      assert.deepEqual(Object.fromEntries(keys.map((key) => [key, pool.get(key)])), before);
    }));

  it("refuses a bad value, an unknown key and a stranger, and keeps the old value", () =>
    withPool({ branches: 1, options: "category.create=mfs" }, async (pool) => {
      for (const { name, value } of optionsOfKind("current").filter(({ fixed, value }) => !fixed && value.choices)) {
        const old = pool.get(name);
        assertErrno("EINVAL", () => pool.set(name, `${value.choices![0]}?`));
        assert.equal(pool.get(name), old);
      }
      for (const value of ["", "-1", "4X", "1e999", "\xff"]) {
        assertErrno("EINVAL", () => pool.set("minfreespace", value));
      }
      assert.match(pool.log(), /a change was refused: bad value .* it takes/);
      for (const key of ["nothing", "constructor", "__proto__", "func."]) {
        assertErrno("ENODATA", () => pool.get(key));
        assertErrno("ENODATA", () => pool.set(key, "1"));
      }
      for (const key of ["version", "pid", "config"]) assertErrno("EROFS", () => pool.set(key, "1"));
      assertErrno("ERANGE", () => sys.getxattrBytes(pool.path(".mergerfs"), `${PREFIX}mountpoint`, 2));

      const user = { uid: 1500 };
      assert.equal(await pool.sh(`getfattr --only-values -n ${PREFIX}func.mkdir .mergerfs`, { user }), "mfs");
      await assert.rejects(pool.sh(`setfattr -n ${PREFIX}func.mkdir -v ff .mergerfs`, { user }), /Permission denied/);
      for (const change of ["rm -f", "chmod 666", "truncate -s1", "mv -T f", "ln -t d"]) {
        await assert.rejects(pool.sh(`mkdir -p d; touch f; ${change} .mergerfs`), /not permitted/, change);
      }
      assert.deepEqual([pool.get("category.create"), pool.get("minfreespace")], ["mfs", "0"]);
    }));

  it("changes every worker at once, under any spelling, and loses none of the changes that come together", () =>
    withPool({ branches: [{ size: "8M" }, { size: "64M" }], options: "threads=4" }, async (pool) => {
      for (let round = 0; round < 40; round++) {
        pool.set("category.create", round % 2 ? "mfs" : "lfs");
        writeTree(pool.root, { [round]: "" });
        assert.deepEqual(pool.where(String(round)), [round % 2]);
      }
      pool.set("attr_timeout", "7\n");
      pool.set("statfs_ignore", "nc");
      assert.deepEqual([pool.get("cache.attr"), pool.get("statfs-ignore")], ["7", "nc"]);

      await pool.sh(`for i in {1..8}; do
        mkdir ../extra$i; setfattr -n ${PREFIX}branches -v "+${pool.directory}/extra$i" .mergerfs &
      done; wait`);
      assert.equal(pool.get("srcmounts").split(":").length, 10);
    }));

  it("makes the kernel drop what it keeps on cmd.invalidate-all-nodes", () =>
    withPool({
      branches: [{ files: { f: "old", gone: "" } }],
      options: "cache.entry=3600,cache.attr=3600,cache.files=full,cache.readdir=true",
    }, async (pool) => {
      const look = () => pool.sh("ls; stat -c %s f; cat f; echo; stat -c %s gone 2>&- || true");
      assert.equal(await look(), "f\ngone\n3\nold\n0");
      await pool.sh("printf newer > $B0/f; rm $B0/gone");
      pool.set("cmd.invalidate-all-nodes", "");
      assert.equal(await look(), "f\n5\nnewer");
    }));
});

describe("the list of branches", () => {
  it("takes every form of edit, shows the result at once, and stays as it was after a bad one", () =>
    withPool({
      branches: [0, 1, 2, 3].map((index) => ({ files: { first: String(index), [`only${index}`]: "" } })),
      options: "cache.entry=3600,cache.attr=3600,cache.negative-entry=3600,cache.readdir=true",
    }, (pool) => {
      const [a, b, c, d] = pool.branches;
      const edits: [key: string, edit: string, result: number[]][] = [
        ["branches", "-<", [1, 2, 3]],
        ["srcmounts", "->", [1, 2]],
        ["branches", `+<${d}=RO`, [3, 1, 2]],
        ["srcmounts", `+>${a}`, [3, 1, 2, 0]],
        ["branches", `-${pool.directory}/branch[13]`, [2, 0]],
        ["branches", `+${b}=NC`, [2, 0, 1]],
        ["branches", `=${d}:${c}`, [3, 2]],
        ["branches", `${pool.directory}/branch*`, [0, 1, 2, 3]],
        ["branches", b, [1]],
      ];
      for (const [key, edit, result] of edits) {
        pool.set(key, edit);
        assert.equal(pool.get("srcmounts"), result.map((index) => pool.branch(index)).join(":"), edit);
        assert.equal(Deno.readTextFileSync(pool.path("first")), String(result[0]), edit);
        const listed = sys.readdir(pool.root).map(({ name }) => name).sort();
        assert.deepEqual(listed, ["first", ...result.map((index) => `only${index}`).sort()], edit);
        for (const index of pool.branches.keys()) {
          const look = () => sys.stat(pool.path(`only${index}`));
          if (result.includes(index)) look();
          else assertErrno("ENOENT", look);
        }
      }
      for (const edit of ["", "-<", "+relative", `+${a}=XX`, `+${pool.path("inside")}`, `+${pool.directory}`]) {
        assertErrno("EINVAL", () => pool.set("branches", edit));
      }
      assert.equal(pool.get("branches"), `${b}=RW`);
    }));

  it("keeps files that are open on a removed branch working, and then lets go of its disk", () =>
    withPool({ branches: [{}, { files: { "d/f": "text" } }] }, async (pool) => {
      const [reader, writer] = [sys.O_RDONLY, sys.O_RDWR].map((flags) => sys.open(pool.path("d/f"), flags));
      pool.set("branches", "->");
      assert.deepEqual(sys.readdir(pool.root), []);
      sys.pwrite(writer, "more text", 4);
      sys.ftruncate(writer, 8);
      sys.fchmod(writer, 0o600);
      sys.fsync(writer);
      assert.deepEqual([sys.preadText(reader), sys.stat(writer, { fresh: true }).size], ["textmore", 8]);
      assert.equal(sys.stat(pool.branch(1, "d/f")).mode & 0o777, 0o600);
      [reader, writer].forEach(sys.close);
      await eventually(() => sys.umount(pool.branch(1)));
    }));

  it("can change while programs read, write and list, and no call fails", () =>
    withPool({
      branches: [{ files: { "d/steady": "text" } }, { files: { "d/": "" } }, { files: { "d/visitor": "" } }],
      options: "category.create=rand,func.readdir=cor,cache.entry=0,cache.attr=0",
    }, async (pool) => {
      const WORK = `
        os.chdir(sys.argv[1])
        while True:
            name = f"d/{os.getpid()}-{os.urandom(4).hex()}"
            with open(name, "x+") as file:
                print(name, flush=True)
                file.write(name); file.flush()
                assert open("d/steady").read() == "text" and os.listdir("d").count("steady") == 1
                assert os.fstat(file.fileno()).st_size == len(name)
                file.seek(0); assert file.read() == name
            if os.path.exists("../done"): break`;
      const workers = Promise.all([1, 2, 3].map(() => python(WORK, { args: [pool.root] })));
      const served = () => statusOf(pool).workers.reduce((sum, count) => sum + count);
      const editing = async () => {
        await eventually(() => assert.ok(sys.readdir(pool.path("d")).length > 10), 20);
        for (let round = 0; round < 60; round++) {
          pool.set("branches", round % 2 ? `+<${pool.branch(2)}` : `-${pool.branch(2)}`);
          const before = served();
          await eventually(() => assert.ok(served() > before + 50));
        }
      };
      const [made] = await Promise.all([workers, editing().finally(() => sh(`touch ${pool.directory}/done`))]);
      for (const name of made.join("\n").split("\n")) assert.equal(Deno.readTextFileSync(pool.path(name)), name);
    }));
});

describe("every file", () => {
  it("says where it is through four attributes that are not listed and cannot be set", () =>
    withPool({ branches: [{ files: { "d/": "" } }, { files: { "d/f": "" } }, { files: { "d/f": "" } }] }, (pool) => {
      const keys = ["basepath", "relpath", "fullpath", "allpaths"];
      const place = (name: string) => keys.map((key) => sys.getxattr(pool.path(name), PREFIX + key));
      const [a, b, c] = pool.branches;
      assert.deepEqual(place("d/f"), [b, "/d/f", `${b}/d/f`, `${b}/d/f\0${c}/d/f`]);
      assert.deepEqual(place("d"), [a, "/d", `${a}/d`, `${a}/d\0${b}/d\0${c}/d`]);
      assert.deepEqual(place(""), [a, "/", `${a}/`, `${a}/\0${b}/\0${c}/`]);
      assert.deepEqual(sys.listxattr(pool.path("d/f")), []);
      assertErrno("EPERM", () => sys.setxattr(pool.path("d/f"), `${PREFIX}basepath`, a));

      const odd = sys.join(pool.root, Uint8Array.of(0xff, 0x0a));
      sys.rename(pool.path("d/f"), odd);
      assert.deepEqual(sys.getxattrBytes(odd, `${PREFIX}relpath`), Uint8Array.of(0x2f, 0xff, 0x0a));
    }));

  it("gives the name that it was asked by, when it has several", () =>
    withPool({ branches: [{ files: { f: "" } }] }, async (pool) => {
      const ask = `ln f g; for name in f g f; do getfattr --only-values -n ${PREFIX}relpath $name; done`;
      assert.equal(await pool.sh(ask), "/f/g/f");
    }));
});
