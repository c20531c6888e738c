import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import {
  append,
  assertHolds,
  FIRST_THEN_ROOMIEST,
  MiB,
  namesOnBranches,
  SMALL_THEN_LARGE,
  writePieces,
  writeUntilRefused,
} from "../support/filling.ts";
import { eventually, type PoolSpec, python, sh, sys, withPool, writeTree } from "../support/mod.ts";
import { statusOf } from "../support/observe.ts";

const { O_APPEND, O_CREAT, O_RDONLY, O_RDWR, O_WRONLY } = sys;
const EXT4: PoolSpec = { ...SMALL_THEN_LARGE, branches: [{ fs: "ext4", size: "4M" }, { fs: "ext4", size: "64M" }] };
const FS_IOC_SHUTDOWN = 0x8004587d, SHUTDOWN_WITHOUT_FLUSH = 2;

describe("a file that outgrows its branch", () => {
  for (const fs of ["tmpfs", "ext4"] as const) {
    it(`moves off ${fs} with every write whole, and both its handles follow`, () =>
      withPool({ branches: [{ fs, size: "8M", files: { "d/f": "" } }, { fs, size: "64M" }] }, async (pool) => {
        const free = sys.statfs(pool.branch(0)).available;
        const appender = sys.open(pool.path("d/f"), O_WRONLY | O_APPEND);
        const other = sys.open(pool.path("d/f"), O_RDWR);
        const data = writePieces(appender, 20 * MiB);
        assert.deepEqual(await namesOnBranches(pool), [["d"], ["d", "d/f"]]);
        assertHolds(other, data);

        sys.pwrite(other, "first", 0);
        sys.lseek(appender, 0, sys.SEEK_SET);
        sys.write(appender, "last");
        assertHolds(pool.branch(1, "d/f"), "first", data.subarray(5), "last");
        assert.ok(sys.statfs(pool.branch(0)).available > free - MiB, "No handle keeps the old copy's space");
        assert.match(pool.log(), /moved \/d\/f from \S+branch0 to \S+branch1/);
        assert.equal(statusOf(pool).moves, 1);
        [appender, other].forEach(sys.close);
      }));
  }

  it("keeps its owner, mode, attributes, ACL and holes, and its directories keep theirs", () =>
    withPool(EXT4, async (pool) => {
      await pool.sh(
        `mkdir -p d/e; printf start > d/e/f; truncate -s 1G d/e/f; printf island >> d/e/f
        chown 1500:2000 d/e d/e/f; chmod 6750 d/e/f; chmod 2770 d/e
        setfattr -n user.note -v file d/e/f; setfattr -n trusted.note -v secret d/e/f; setfattr -n user.note -v dir d
        setfacl -m u:1501:r d/e/f; setfacl -m d:u:1502:rwx d/e; touch -d @1000000000 d/e d; touch -a -d @5 d/e/f`,
        { cwd: pool.branch(0) },
      );
      const facts = "stat -c '%n %u:%g %a' d d/e d/e/f; stat -c %y d d/e; stat -c %x d/e/f; getfattr -dm- d d/e d/e/f";
      const before = await sh(facts, { cwd: pool.branch(0) });
      const data = append(pool.path("d/e/f"), 5 * MiB);

      assert.deepEqual(pool.where("d/e/f"), [1]);
      assert.equal(await sh(facts, { cwd: pool.branch(1) }), before);
      assert.equal(await pool.sh("stat -c %Y d d/e"), "1000000000\n1000000000");
      assert.ok(sys.stat(pool.branch(1, "d/e/f")).blocks * 512 < 6 * MiB);
      sys.withOpen(pool.path("d/e/f"), O_RDONLY, (fd) => {
        assert.equal(sys.preadText(fd, 5) + sys.preadText(fd, 6, 1024 * MiB), "startisland");
        assert.ok(sys.pread(fd, data.length, 1024 * MiB + 6).every((byte, at) => byte === data[at]));
      });
    }));

  it("is on the disk before its source goes", () =>
    withPool({ ...SMALL_THEN_LARGE, branches: [{ size: "2M" }, { fs: "ext4", size: "64M" }] }, async (pool) => {
      const data = sys.withOpen(pool.path("f"), O_WRONLY | O_CREAT, (fd) => writePieces(fd, 3 * MiB));
      await pool.unmount();
      const device = await sh('findmnt -no SOURCE "$1"', { args: [pool.branch(1)] });
      // To ext4 this is a power cut. The open descriptor keeps the loop device over the unmount.
      const how = new Uint8Array(Uint32Array.of(SHUTDOWN_WITHOUT_FLUSH).buffer);
      sys.withOpen(pool.branch(1), sys.O_DIRECTORY, (fd) => sys.ioctl(fd, FS_IOC_SHUTDOWN, how));
      await sys.withOpen(
        device,
        O_RDONLY,
        () => sh('umount "$2"; mount "$1" "$2"', { args: [device, pool.branch(1)] }),
      );

      assert.deepEqual(pool.where("f"), [1]);
      const kept = Deno.readFileSync(pool.branch(1, "f"));
      assert.ok(kept.length >= 2 * MiB && kept.subarray(0, 2 * MiB).every((byte, at) => byte === data[at]));
    }));

  it("goes where the policy says among the branches that may take it, and again when that one fills", () =>
    withPool({
      branches: [
        { size: "2M" },
        { size: "1M" },
        { size: "5M", mode: "NC" },
        { size: "5M", mode: "RO" },
        { size: "5M", mode: "RW,6M" },
        { size: "6M" },
        { size: "64M" },
      ],
      options: "category.create=ff,moveonenospc=lfs",
    }, (pool) => {
      const start = append(pool.path("f"), 3 * MiB);
      assert.deepEqual(pool.where("f"), [5]);
      const rest = append(pool.path("f"), 5 * MiB);
      assert.deepEqual(pool.where("f"), [6]);
      assertHolds(pool.path("f"), start, rest);
      assert.equal(statusOf(pool).moves, 2);

      pool.set("moveonenospc", "mfs");
      append(pool.path("g"), 3 * MiB);
      assert.deepEqual(pool.where("g"), [6]);

      pool.set("moveonenospc", "epmfs");
      writeTree(pool.directory, { "branch0/d/": "", "branch5/d/": "" });
      append(pool.path("d/h"), 3 * MiB);
      assert.deepEqual(pool.where("d/h"), [5]);
    }));

  it("moves for fallocate and for copy_file_range", () =>
    withPool(EXT4, async (pool) => {
      const free = sys.statfs(pool.branch(0)).available;
      await pool.sh("printf start > f; fallocate -l 20M f; printf start > kept; fallocate -n -l 10M kept");
      assert.deepEqual(await namesOnBranches(pool), [[], ["f", "kept"]]);
      assertHolds(pool.path("f"), "start", new Uint8Array(20 * MiB - 5));
      assertHolds(pool.path("kept"), "start");
      assert.ok(sys.stat(pool.branch(1, "f")).blocks * 512 >= 20 * MiB);
      assert.ok(sys.stat(pool.branch(1, "kept")).blocks * 512 >= 10 * MiB);

      await assert.rejects(pool.sh("printf start > huge; fallocate -l 100M huge"), /No space left/);
      assertHolds(pool.branch(0, "huge"), "start");
      await eventually(() => assert.ok(sys.statfs(pool.branch(0)).available > free - MiB));

      const data = append(pool.branch(1, "source"), 5 * MiB);
      const [from, to] = [sys.open(pool.path("source")), sys.open(pool.path("copy"), O_WRONLY | O_CREAT)];
      while (sys.copyFileRange(from, to, 5 * MiB) > 0);
      [from, to].forEach(sys.close);
      assertHolds(pool.branch(1, "copy"), data);
    }));

  it("keeps the space that was reserved in it, and takes none for its holes", () =>
    withPool(EXT4, async (pool) => {
      await pool.sh("fallocate -l 1M f; fallocate -o 30M -l 10M f");
      assert.deepEqual(pool.where("f"), [1]);
      assert.ok(sys.stat(pool.branch(1, "f")).blocks * 512 >= 11 * MiB);
      assert.ok(sys.stat(pool.branch(1, "f")).blocks * 512 < 12 * MiB);
    }));

  it("keeps O_DIRECT, O_SYNC and a lock", () =>
    withPool(EXT4, async (pool) => {
      const flags = await python(
        `
        import fcntl, glob, mmap
        fd = os.open("f", os.O_CREAT | os.O_WRONLY | os.O_DIRECT | os.O_SYNC)
        fcntl.flock(fd, fcntl.LOCK_EX)
        block = mmap.mmap(-1, 1 << 20)
        for i in range(6):
            block[:] = bytes([i]) * len(block)
            assert os.write(fd, block) == len(block)
        [held] = [link for link in glob.glob(f"/proc/{sys.argv[1]}/fd/*") if os.path.realpath(link) == sys.argv[2]]
        print(open(held.replace("/fd/", "/fdinfo/")).read().split()[3])
        # This comes last, as the daemon holds a second descriptor until a moment after flock has ended.
        assert os.system("flock -n f true") != 0`,
        { cwd: pool.root, args: [String(pool.pid), pool.branch(1, "f")] },
      );
      const wanted = O_WRONLY | sys.O_DIRECT | sys.O_SYNC;
      assert.equal(parseInt(flags, 8) & (wanted | O_RDWR), wanted);
      assertHolds(pool.branch(1, "f"), ...[0, 1, 2, 3, 4, 5].map((byte) => new Uint8Array(MiB).fill(byte)));
    }));

  for (const options of ["cache.files=off", "cache.files=auto-full,cache.writeback=true"]) {
    it(`moves when the kernel writes its pages out, under ${options}`, () =>
      withPool({ ...SMALL_THEN_LARGE, options: `${FIRST_THEN_ROOMIEST},${options}` }, (pool) => {
        const appended = append(pool.path("appended"), 5 * MiB);
        assertHolds(pool.branch(1, "appended"), appended);
        sys.withOpen(pool.path("mapped"), O_RDWR | O_CREAT, (fd) => {
          sys.ftruncate(fd, appended.length);
          const mapping = sys.mmap(fd, appended.length);
          mapping.bytes.set(appended);
          mapping.sync();
          mapping.unmap();
        });
        assertHolds(pool.branch(1, "mapped"), appended);
      }));
  }

  it("moves whatever has become of its name", () =>
    withPool(SMALL_THEN_LARGE, async (pool) => {
      await pool.sh("mkdir d");
      const cases: [open: () => number, change: () => unknown][] = [
        [() => sys.open(pool.path("d/f"), O_RDWR | O_CREAT), () => pool.sh("mv d/f d/g; mv d e; echo new > e/f")],
        [() => sys.open(pool.path("removed"), O_RDWR | O_CREAT), () => sys.unlink(pool.path("removed"))],
        [() => sys.open(pool.path("replaced"), O_RDWR | O_CREAT), () => pool.sh("echo new > t; mv t replaced")],
        [() => sys.open(pool.root, O_RDWR | sys.O_TMPFILE), () => {}],
      ];
      for (const [index, [open, change]] of cases.entries()) {
        const fd = open();
        await change();
        assertHolds(fd, writePieces(fd, 3 * MiB));
        if (index === cases.length - 1) sys.linkOpenFile(fd, pool.path("named"));
        sys.close(fd);
      }
      assert.deepEqual(await namesOnBranches(pool), [["e", "e/f", "replaced"], ["e", "e/g", "named"]]);
      assert.equal(await pool.sh("cat e/f replaced"), "new\nnew");

      const odd = Uint8Array.of(0xff, 0x0a, ...new Uint8Array(253).fill(0x61));
      const data = append(sys.join(pool.root, odd), 3 * MiB);
      assertHolds(sys.join(pool.branch(1), odd), data);
    }));

  it("takes its hard links along, or stays if the kernel has not met them all", () =>
    withPool(SMALL_THEN_LARGE, async (pool) => {
      await pool.sh("mkdir library; touch seed; ln seed library/film");
      const data = append(pool.path("seed"), 3 * MiB);
      assert.deepEqual(await namesOnBranches(pool), [["library"], ["library", "library/film", "seed"]]);
      assert.equal(sys.stat(pool.branch(1, "seed")).ino, sys.stat(pool.branch(1, "library/film")).ino);
      assertHolds(pool.path("library/film"), data);

      await pool.sh("touch $B0/f; ln $B0/f $B0/unseen");
      const { data: written, error } = sys.withOpen(pool.path("f"), O_WRONLY, writeUntilRefused);
      assert.equal(error, "ENOSPC");
      assertHolds(pool.branch(0, "unseen"), written);
      assert.deepEqual(pool.where("f"), [0]);
      assert.match(pool.log(), /cannot move \/f .*hard links/);
    }));

  it("moves for an ordinary user who could not have made it there, and in that user's own pool", async () => {
    const user = { uid: 65534, groups: [2000] };
    await withPool(SMALL_THEN_LARGE, async (pool) => {
      await pool.sh("mkdir d; touch d/f; chown 1501:2000 d/f; chmod 660 d/f");
      await pool.sh("head -c 3M /dev/zero >> d/f", { user });
      assert.equal(await pool.sh("stat -c '%u:%g %a %s' $B1/d/f"), `1501:2000 660 ${3 * MiB}`);
    });
    await withPool({ ...SMALL_THEN_LARGE, user }, async (pool) => {
      await sh("cd pool; mkdir d; umask 222; head -c 3M /dev/zero > d/f", { user, cwd: pool.directory });
      assert.equal(await sh("stat -c '%u %a %s' d/f", { cwd: pool.branch(1) }), `65534 444 ${3 * MiB}`);
    });
  });
});
