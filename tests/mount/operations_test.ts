import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { assertErrno, eventually, python, sys, withPool, writeTree } from "../support/mod.ts";
import { sharedPool } from "../support/shared_pool.ts";

const { O_CREAT, O_RDONLY, O_RDWR, O_WRONLY } = sys;
const MiB = 2 ** 20;
const names = (path: sys.Bytes) => sys.readdir(path).map(({ name }) => name).sort();

describe("operations, on three ext4 branches with default options", () => {
  const shared = sharedPool({ branches: Array(3).fill({ fs: "ext4", size: "64M" }) });

  it("lookup and getattr show the first copy, and tell a missing name from a file in the way", () =>
    shared((pool) => {
      writeTree(pool.branch(1), { "look/f": "first" });
      writeTree(pool.branch(2), { "look/f": "the second" });
      const { ino: _, ...shown } = sys.stat(pool.path("look/f"));
      const { ino: __, ...real } = sys.stat(pool.branch(1, "look/f"));
      assert.deepEqual(shown, real);
      assertErrno("ENOENT", () => sys.stat(pool.path("look/missing")));
      assertErrno("ENOTDIR", () => sys.stat(pool.path("look/f/below")));
      writeTree(pool.branch(2), { "look/missing": "" });
      assert.equal(sys.stat(pool.path("look/missing")).size, 0);
    }));

  it("setattr changes mode, owner, size and times on every copy, with nanoseconds and dates far from now", () =>
    shared(async (pool) => {
      for (const index of [0, 2]) writeTree(pool.branch(index), { set: "0123456789" });
      await python(
        `
        os.chmod("set", 0o1640); os.chown("set", 4000000000, 70000); os.truncate("set", 5 << 30)
        os.utime("set", ns=(-86400 * 10**9 + 1, 2**33 * 10**9 + 999999999))`,
        { cwd: pool.root },
      );
      for (const path of [pool.path("set"), pool.branch(0, "set"), pool.branch(2, "set")]) {
        const { mode, uid, gid, size, atimeNs, mtimeNs } = sys.stat(path, { fresh: true });
        assert.deepEqual([mode, uid, gid, size], [0o101640, 4000000000, 70000, 5 * 2 ** 30]);
        assert.deepEqual([atimeNs, mtimeNs], [-86400n * 10n ** 9n + 1n, 2n ** 33n * 10n ** 9n + 999999999n]);
      }
      await pool.sh("touch -a set");
      assert.equal(sys.stat(pool.path("set")).mtimeNs, 2n ** 33n * 10n ** 9n + 999999999n);
      assert.ok(Math.abs(Number(sys.stat(pool.path("set")).atimeNs) / 1e6 - Date.now()) < 60_000);
    }));

  it("symlink and readlink keep the longest target, and changes to a link leave its target alone", () =>
    shared(async (pool) => {
      const target = new Uint8Array(4095).fill(0xfe);
      sys.symlink(target, pool.path("long-link"));
      assert.deepEqual(sys.readlink(pool.path("long-link")), target);
      const script = "touch -d @5 aim; ln -s aim arrow; chown -h 7:8 arrow; touch -h -d @9 arrow";
      assert.equal(await pool.sh(`${script}; stat -c '%u %g %Y' aim arrow`), "0 0 5\n7 8 9");
    }));

  it("mknod makes FIFOs, sockets and devices with wide numbers", () =>
    shared(async (pool) => {
      await pool.sh("mkfifo fifo; mknod char c 4095 1048575; mknod block b 8 300");
      sys.mknod(pool.path("socket"), 0o140644);
      sys.mknod(pool.path("regular"), 0o100644);
      const stat = "stat -c '%F %t %T'";
      const expected = "fifo 0 0\ncharacter special file fff fffff\nblock special file 8 12c\nsocket 0 0";
      assert.equal(await pool.sh(`${stat} fifo char block socket`), expected);
      assert.equal(
        await pool.sh(`${stat} ../branch*/fifo ../branch*/char ../branch*/block ../branch*/socket`),
        expected,
      );
      assert.equal(await pool.sh("echo through > fifo & cat fifo regular"), "through");
    }));

  it("open honours O_EXCL, O_TRUNC and O_APPEND, also when O_APPEND is set later", () =>
    shared(async (pool) => {
      const path = pool.path("flags");
      writeTree(pool.branch(2), { flags: "old text" });
      assertErrno("EEXIST", () => sys.open(path, O_CREAT | sys.O_EXCL));
      sys.withOpen(path, O_CREAT | O_WRONLY | sys.O_TRUNC, (fd) => sys.write(fd, "a"));
      sys.withOpen(path, O_WRONLY | sys.O_APPEND, (fd) => {
        Deno.writeTextFileSync(pool.branch(2, "flags"), "b", { append: true });
        sys.write(fd, "c");
      });
      await python(
        `
        import fcntl
        fd = os.open("flags", os.O_WRONLY); fcntl.fcntl(fd, fcntl.F_SETFL, os.O_APPEND); os.write(fd, b"d")
        fd = os.open("flags", os.O_WRONLY | os.O_APPEND); fcntl.fcntl(fd, fcntl.F_SETFL, 0); os.write(fd, b"A")`,
        { cwd: pool.root },
      );
      assert.deepEqual([Deno.readTextFileSync(path), pool.where("flags")], ["Abcd", [2]]);
    }));

  it("read and write work in large pieces, past 4 GiB, and through fsync, flush and release", () =>
    shared(async (pool) => {
      const data = Uint8Array.from({ length: 3 * MiB + 17 }, (_, i) => i % 251);
      sys.withOpen(pool.path("large"), O_CREAT | O_RDWR, (fd) => {
        assert.equal(sys.pwrite(fd, data, 2 ** 32 + 5), data.length);
        sys.fsync(fd);
        assert.deepEqual(sys.pread(fd, 4 * MiB, 2 ** 32 + 5), data);
        assert.deepEqual(sys.pread(fd, 10, 2 ** 33), new Uint8Array(0));
      });
      sys.withOpen(pool.root, sys.O_DIRECTORY, sys.fsync);
      assert.equal(sys.stat(pool.branch(pool.where("large")[0], "large")).size, 2 ** 32 + 5 + data.length);
      await eventually(() => assert.equal(JSON.parse(pool.get("status")).handles, 0));
    }));

  it("O_DIRECT writes and reads, also with a last piece that is short", () =>
    shared((pool) =>
      pool.sh(`head -c 2100000 /dev/urandom > ../noise
        dd if=../noise of=direct bs=1M oflag=direct status=none
        dd if=direct bs=64k iflag=direct status=none | cmp - ../noise
        dd if=direct bs=64k iflag=direct status=none 3>>direct | cmp - ../noise`)
    ));

  it("a tmpfile has no name until it is linked, in any directory", () =>
    shared((pool) => {
      writeTree(pool.branch(0), { "tmp/": "" });
      writeTree(pool.branch(1), { "tmp-target/": "" });
      sys.withOpen(pool.path("tmp"), sys.O_TMPFILE | O_RDWR, (fd) => {
        sys.write(fd, "nameless");
        assert.deepEqual([sys.stat(fd).nlink, names(pool.path("tmp"))], [0, []]);
        sys.linkOpenFile(fd, pool.path("tmp-target/f"));
        assert.deepEqual([sys.stat(fd).nlink, sys.stat(fd).ino], [1, sys.stat(pool.path("tmp-target/f")).ino]);
      });
      assert.equal(Deno.readTextFileSync(pool.path("tmp-target/f")), "nameless");
    }));

  it("link counts follow at once, through every name", () =>
    shared(async (pool) => {
      const counts = await pool.sh("touch one; stat -c %h one; ln one two; stat -c %h one two; rm two; stat -c %h one");
      assert.equal(counts, "1\n2\n2\n1");
      assert.equal(await pool.sh("ln one two; touch three; stat -c %h one; mv three two; stat -c %h one"), "2\n1");
    }));

  it("a file that is unlinked or replaced while open goes on working, and its directory can go", () =>
    shared((pool) => {
      for (const replaced of [false, true]) {
        writeTree(pool.root, { "gone/f": "abc", "gone/other": "other" });
        sys.withOpen(pool.path("gone/f"), O_RDWR, (fd) => {
          if (replaced) sys.rename(pool.path("gone/other"), pool.path("gone/f"));
          else sys.unlink(pool.path("gone/f"));
          assert.deepEqual(names(pool.path("gone")), [replaced ? "f" : "other"]);
          Deno.removeSync(pool.path("gone"), { recursive: true });
          sys.fchmod(fd, 0o600);
          sys.fchown(fd, 5, 6);
          sys.ftruncate(fd, 2);
          sys.pwrite(fd, "Z", 2);
          const { nlink, mode, uid, size } = sys.stat(fd, { fresh: true });
          assert.deepEqual([nlink, mode, uid, size, sys.preadText(fd)], [0, 0o100600, 5, 3, "abZ"]);
          assert.equal(Deno.readTextFileSync(`/proc/self/fd/${fd}`), "abZ");
        });
        assert.deepEqual(pool.where("gone"), []);
      }
    }));

  it("a directory that is removed while open is empty, and is not the new one of that name", () =>
    shared((pool) => {
      sys.mkdir(pool.path("was"));
      sys.withOpen(pool.path("was"), sys.O_DIRECTORY, (fd) => {
        sys.rmdir(pool.path("was"));
        writeTree(pool.root, { "was/f": "" });
        sys.fchmod(fd, 0o700);
        assert.deepEqual([sys.stat(fd, { fresh: true }).nlink, sys.stat(fd).mode], [0, 0o40700]);
        assertErrno("ENOENT", () => sys.mkdir(`/proc/self/fd/${fd}/d`));
        assert.equal(sys.stat(pool.path("was"), { fresh: true }).mode, 0o40755);
      });
    }));

  it("readdir gives each name once, with the type and number that stat gives", () =>
    shared((pool) => {
      writeTree(pool.branch(0), { "list/a": "", "list/both/": "" });
      writeTree(pool.branch(1), { "list/b": "-> a", "list/both": "", "list/a/": "" });
      writeTree(pool.branch(2), { "list/c/": "", "list/b": "" });
      const listed = sys.readdir(pool.path("list"));
      assert.deepEqual(listed.map(({ name }) => name).sort(), ["a", "b", "both", "c"]);
      for (const { name, ino, type } of listed) {
        const stat = sys.stat(pool.path(`list/${name}`));
        assert.deepEqual([ino, type], [stat.ino, stat.mode >> 12], name);
      }
      const dots = sys.withOpen(pool.path("list/c"), sys.O_DIRECTORY, (fd) => sys.getdents(fd));
      const expected = [[".", sys.stat(pool.path("list/c")).ino], ["..", sys.stat(pool.path("list")).ino]];
      assert.deepEqual(dots.map(({ name, ino }) => [name, ino]), expected);
      assert.ok(!names(pool.root).includes(".mergerfs"));
    }));

  it("a listing can be resumed at an offset, rewound to see new names, and deleted as it is read", () =>
    shared((pool) => {
      for (let i = 0; i < 600; i++) writeTree(pool.branch(i % 3), { [`many/${i}`]: "" });
      sys.withOpen(pool.path("many"), sys.O_DIRECTORY, (fd) => {
        const [first, second] = [sys.getdents(fd, 512), sys.getdents(fd, 512)];
        sys.lseek(fd, first.at(-1)!.next, sys.SEEK_SET);
        assert.deepEqual(sys.getdents(fd, 512), second);
        writeTree(pool.root, { "many/new": "" });
        sys.lseek(fd, 0, sys.SEEK_SET);
        for (let some; (some = sys.getdents(fd, 512)).length > 0;) {
          for (const { name } of some) if (name[0] !== ".") sys.unlink(pool.path(`many/${name}`));
        }
      });
      sys.rmdir(pool.path("many"));
    }));

  it("readdirplus gives the attributes of the copy that is shown", () =>
    shared(async (pool) => {
      for (let i = 0; i < 400; i++) {
        writeTree(pool.branch(i % 2), { [`plus/${i}`]: "x".repeat(i) });
        writeTree(pool.branch(2), { [`plus/${i}`]: "hidden" });
      }
      for (let round = 0; round < 2; round++) {
        const lines = (await pool.sh("find plus -type f -printf '%f %s\\n' | sort -n")).split("\n");
        assert.deepEqual(lines, Array.from({ length: 400 }, (_, i) => `${i} ${i}`));
      }
    }));

  it("extended attributes are set, read, listed and removed, with their flags and size errors", () =>
    shared((pool) => {
      for (const index of [0, 1]) writeTree(pool.branch(index), { marked: "" });
      const [path, value] = [pool.path("marked"), Uint8Array.of(0, 255, 10, 0)];
      assertErrno("ENODATA", () => sys.setxattr(path, "user.a", value, sys.XATTR_REPLACE));
      sys.setxattr(path, "user.a", value, sys.XATTR_CREATE);
      sys.setxattr(path, "trusted.empty", "");
      assertErrno("EEXIST", () => sys.setxattr(path, "user.a", value, sys.XATTR_CREATE));
      for (const copy of [path, pool.branch(1, "marked")]) assert.deepEqual(sys.getxattrBytes(copy, "user.a"), value);
      assert.deepEqual([sys.listxattr(path).sort(), sys.getxattr(path, "trusted.empty")], [
        ["trusted.empty", "user.a"],
        "",
      ]);
      assertErrno("ERANGE", () => sys.getxattrBytes(path, "user.a", 3));
      assertErrno("ERANGE", () => sys.listxattr(path, 3));
      sys.removexattr(path, "user.a");
      assertErrno("ENODATA", () => sys.removexattr(path, "user.a"));
      assert.deepEqual(sys.listxattr(pool.branch(1, "marked")), ["trusted.empty"]);
    }));

  it("access answers for the caller", () =>
    shared(async (pool) => {
      await pool.sh("touch guarded; chmod 604 guarded");
      const script = `print([os.access("guarded", mode) for mode in (os.F_OK, os.R_OK, os.W_OK, os.X_OK)])`;
      assert.equal(await python(script, { cwd: pool.root, user: { uid: 1500 } }), "[True, True, False, False]");
      assert.equal(await python(script, { cwd: pool.root }), "[True, True, True, False]");
    }));

  it("fallocate reserves and punches, and lseek finds the holes", () =>
    shared((pool) =>
      sys.withOpen(pool.path("sparse"), O_CREAT | O_RDWR, (fd) => {
        sys.write(fd, new Uint8Array(3 * MiB).fill(1));
        sys.fallocate(fd, sys.FALLOC_FL_PUNCH_HOLE | sys.FALLOC_FL_KEEP_SIZE, MiB, MiB);
        assert.deepEqual([sys.lseek(fd, 0, sys.SEEK_HOLE), sys.lseek(fd, MiB, sys.SEEK_DATA)], [MiB, 2 * MiB]);
        assertErrno("ENXIO", () => sys.lseek(fd, 3 * MiB, sys.SEEK_DATA));
        sys.fallocate(fd, sys.FALLOC_FL_ZERO_RANGE, 1, 1);
        assert.deepEqual([...sys.pread(fd, 3, 0), ...sys.pread(fd, 2, MiB - 1)], [1, 0, 1, 1, 0]);
        sys.fallocate(fd, 0, 3 * MiB, MiB);
        sys.fallocate(fd, sys.FALLOC_FL_KEEP_SIZE, 4 * MiB, MiB);
        const { size, blocks } = sys.stat(fd, { fresh: true });
        assert.deepEqual([size, Math.round(blocks * 512 / MiB)], [4 * MiB, 4]);
      })
    ));

  it("copy_file_range copies within a branch and between two", () =>
    shared((pool) => {
      writeTree(pool.branch(0), { "range/from": "0123456789", "range/near": "" });
      writeTree(pool.branch(1), { "range/far": "" });
      for (const name of ["range/near", "range/far"]) {
        sys.withOpen(pool.path("range/from"), O_RDONLY, (from) =>
          sys.withOpen(pool.path(name), O_WRONLY, (to) => {
            sys.lseek(from, 4, sys.SEEK_SET);
            sys.write(to, "ab");
            assert.deepEqual([sys.copyFileRange(from, to, 100), sys.copyFileRange(from, to, 100)], [6, 0]);
          }));
        assert.equal(Deno.readTextFileSync(pool.path(name)), "ab456789");
      }
    }));

  it("chattr works on files and directories, and its flags are obeyed", () =>
    shared(async (pool) => {
      await pool.sh("mkdir fixed; echo a > frozen; echo a > journal; chattr +i fixed frozen; chattr +a journal");
      assert.match(await pool.sh("lsattr -d fixed frozen journal"), /^-+i.* fixed\n-+i.* frozen\n-+a.* journal$/);
      for (const script of ["echo b >> frozen", "rm -f frozen", "echo b > journal", "touch fixed/f"]) {
        await assert.rejects(pool.sh(script), /Operation not permitted/, script);
      }
      assert.equal(await pool.sh("echo b >> journal; cat journal"), "a\nb");
      await assert.rejects(pool.sh("chattr -i frozen", { user: { uid: 1500 } }), /not permitted|denied/);
      await pool.sh("chattr -ia fixed frozen journal; rm -r fixed frozen journal");
    }));

  it("chattr on a directory guards its files on every branch", () =>
    shared(async (pool) => {
      for (const index of [0, 1]) writeTree(pool.branch(index), { [`archive/${index}`]: "" });
      const create = (i: number) => () => sys.mknod(pool.path(`archive/new${i}`), 0o100644);
      await pool.sh("chattr +i archive");
      for (let i = 0; i < 30; i++) assertErrno("EPERM", create(i));
      await pool.sh("chattr -i +a archive");
      for (let i = 0; i < 30; i++) create(i)();
      for (const name of names(pool.path("archive"))) {
        assertErrno("EPERM", () => sys.unlink(pool.path(`archive/${name}`)));
      }
      await pool.sh("chattr -a archive; rm -r archive");
    }));

  it("an ioctl of btrfs, or an unknown one, gives ENOTTY", () =>
    shared((pool) => {
      const [BTRFS_IOC_INO_LOOKUP, BTRFS_IOC_SYNC] = [0xd0009412, 0x9408];
      writeTree(pool.root, { "ioctl/f": "" });
      for (const name of ["ioctl", "ioctl/f", ""]) {
        sys.withOpen(pool.path(name), O_RDONLY, (fd) => {
          for (const request of [BTRFS_IOC_INO_LOOKUP, BTRFS_IOC_SYNC, 0x4008ee01]) {
            assertErrno("ENOTTY", () => sys.ioctl(fd, request, new Uint8Array(4096)));
          }
        });
      }
      assert.equal(JSON.parse(pool.get("status")).restarts, 0);
    }));

  it("flock and range locks exclude each other's holders, through hard links too", () =>
    shared(async (pool) => {
      await pool.sh('touch "$B1/lock"; ln "$B1/lock" "$B1/lock2"');
      const [first, second] = [sys.open(pool.path("lock"), O_RDWR), sys.open(pool.path("lock2"), O_RDWR)];
      sys.flock(first, sys.LOCK_EX);
      sys.lockRange(first, sys.F_WRLCK, 0, 10);
      assertErrno("EAGAIN", () => sys.flock(second, sys.LOCK_SH | sys.LOCK_NB));
      assertErrno("EAGAIN", () => sys.lockRange(second, sys.F_RDLCK, 9, 1));
      sys.lockRange(second, sys.F_WRLCK, 10, 1);
      sys.close(first);
      sys.flock(second, sys.LOCK_EX | sys.LOCK_NB);
      sys.lockRange(second, sys.F_WRLCK);
      sys.close(second);
    }));

  it("a shared mapping is written back in place, also through a handle that appends", () =>
    shared((pool) => {
      for (const flags of [O_RDWR, O_RDWR | sys.O_APPEND]) {
        writeTree(pool.branch(0), { [`mapped${flags}`]: "abc" });
        sys.withOpen(pool.path(`mapped${flags}`), flags, (fd) => {
          const map = sys.mmap(fd, 3);
          map.bytes[1] = map.bytes[0];
          map.sync();
          assert.equal(Deno.readTextFileSync(pool.branch(0, `mapped${flags}`)), "aac");
          sys.pwrite(fd, "d", 3);
          map.bytes[2] = map.bytes[0];
          map.unmap();
          assert.equal(sys.preadText(fd), "aaad");
        });
      }
    }));

  it("names may be any bytes, and 255 of them", () =>
    shared((pool) => {
      const encode = (text: string) => new TextEncoder().encode(text);
      const odd = [
        Uint8Array.of(0xff, 0xfe),
        Uint8Array.of(0xfe, 0xff),
        Uint8Array.of(0xed, 0xb3, 0xbf),
        new Uint8Array(255).fill(0x80),
        Uint8Array.from({ length: 255 }, (_, i) => i + 1).filter((byte) => byte !== 0x2f),
        ...["a\nb", " ", "...", "\u00e9", "e\u0301", "\ufeffx", "\ufffd", "a:b=c,*", "__proto__"].map(encode),
      ];
      sys.mkdir(pool.path("odd"));
      for (const name of odd) {
        const directory = sys.join(pool.path("odd"), name);
        sys.mkdir(directory);
        sys.withOpen(sys.join(directory, "f"), O_CREAT | O_WRONLY, (fd) => sys.write(fd, name));
        sys.rename(sys.join(directory, "f"), sys.join(directory, name));
        assert.equal(pool.where(sys.join(sys.join("odd", name), name)).length, 1);
        assert.deepEqual(sys.withOpen(sys.join(directory, name), O_RDONLY, (fd) => sys.pread(fd, 300, 0)), name);
      }
      assert.deepEqual(sys.readdir(pool.path("odd")).map(({ bytes }) => bytes).sort(), odd.sort());
      assertErrno("ENAMETOOLONG", () => sys.mkdir(pool.path("x".repeat(256))));
      assertErrno("ENAMETOOLONG", () => sys.stat(pool.path("x".repeat(256))));
    }));

  for (const [what, depth] of [["that just fits PATH_MAX", 0], ["deeper than PATH_MAX, reached in steps", 20]]) {
    it(`a path ${what} works`, () =>
      shared(async (pool) => {
        const script = `
          top = os.getcwd() + "/long" + sys.argv[1]
          if sys.argv[1] != "0": os.mkdir(top); os.chdir(top)
          for _ in range(int(sys.argv[1])): os.mkdir("s" * 250); os.chdir("s" * 250)
          directory = "/".join(["d" * 254] * 16)
          os.makedirs(directory)
          for letter in "abcdef":
              first, second = f"{directory}/{letter * 15}", f"{directory}/{letter.upper() * 15}"
              assert len(first) == 4095
              open(first, "w").write("deep"); os.setxattr(first, "user.a", b"1"); os.chmod(first, 0o600)
              os.rename(first, second); os.link(second, first); os.unlink(second)
              assert open(first).read() == "deep"
          print(len(os.listdir(directory)))`;
        assert.equal(await python(script, { cwd: pool.root, args: [String(depth)] }), "6");
        await pool.sh(`rm -r ${depth ? `long${depth}` : "d".repeat(254)}`);
      }));
  }

  it("an id-mapped mount of the pool maps the owners of old and new files", () =>
    shared(async (pool) => {
      await pool.sh("mkdir -m 777 idmap; touch idmap/old; mkdir ../mapped");
      const script = `
        import ctypes, struct, subprocess
        libc = ctypes.CDLL(None, use_errno=True)
        OPEN_TREE, MOVE_MOUNT, MOUNT_SETATTR, MOUNT_ATTR_IDMAP, AT_EMPTY_PATH = 428, 429, 442, 0x100000, 0x1000
        holder = subprocess.Popen(["unshare", "-U", "sh", "-c", "echo; cat"], stdin=-1, stdout=-1)
        holder.stdout.readline()
        for name in ["uid_map", "gid_map"]:
            with open(f"/proc/{holder.pid}/{name}", "w") as file: file.write("0 5000 1000")
        attributes = struct.pack("4Q", MOUNT_ATTR_IDMAP, 0, 0, os.open(f"/proc/{holder.pid}/ns/user", 0))
        tree = libc.syscall(OPEN_TREE, -100, b"pool/idmap", 1)
        assert libc.syscall(MOUNT_SETATTR, tree, b"", AT_EMPTY_PATH, attributes, 32) == 0, ctypes.get_errno()
        assert libc.syscall(MOVE_MOUNT, tree, b"", -100, b"mapped", 4) == 0, ctypes.get_errno()`;
      await python(script, { cwd: pool.directory });
      await pool.sh("touch ../mapped/new", { user: { uid: 5007 } });
      assert.equal(await pool.sh("stat -c %u ../mapped/old ../mapped/new idmap/new"), "5000\n5007\n7");
    }));
});

describe("nodes", () => {
  it("are forgotten when the kernel drops them", () =>
    withPool({ branches: [{ files: { "d/a": "", "d/b": "", "d/e/f": "" } }] }, async (pool) => {
      const count = () => JSON.parse(pool.get("status")).nodes;
      const before = count();
      await pool.sh("ls -lR");
      assert.equal(count(), before + 5);
      // A remount makes the kernel drop this filesystem's unused names, and no other's.
      await pool.sh('mount -i -o remount "$PWD"');
      await eventually(() => assert.equal(count(), before));
    }));

  it("have file handles that outlive a rename, and none without export-support", () =>
    withPool({ branches: [{ files: { f: "text" } }] }, async (pool) => {
      const handle = sys.nameToHandle(pool.path("f"));
      sys.rename(pool.path("f"), pool.path("g"));
      const fd = sys.openByHandle(pool.root, handle);
      assert.equal(sys.preadText(fd), "text");
      sys.close(fd);
      await pool.unmount();
      await pool.mount("export-support=false");
      assertErrno("EOPNOTSUPP", () => sys.nameToHandle(pool.path("g")));
    }));
});
