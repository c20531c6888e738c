import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { makeFaulty } from "../support/faulty_branch.ts";
import {
  assertErrno,
  eventually,
  findMounts,
  mergerfs,
  mountFilesystem,
  type Pool,
  python,
  sh,
  sys,
  withBranches,
  withPool,
} from "../support/mod.ts";
import { allClosed, countRequests, statusOf, systemCalls, threadsOf } from "../support/observe.ts";

const { O_CREAT, O_RDONLY, O_RDWR, O_WRONLY } = sys;
const MiB = 1024 * 1024;
const KEEPING_NAMES = "cache.entry=3600,cache.attr=3600";
const ONE_FILE = [{ files: { f: "text" } }];

const bdiOf = async (path: string) => `/sys/class/bdi/${await sh('mountpoint -d "$1"', { args: [path] })}`;
const field = (thread: string, name: string) =>
  new RegExp(`^${name}:\\s*(.*)$`, "m").exec(Deno.readTextFileSync(`${thread}/status`))![1];

const isParkedWorker = (thread: string) =>
  field(thread, "Name").startsWith("worker-") && Deno.readTextFileSync(`${thread}/wchan`).includes("futex");

describe("reading and writing", () => {
  it("go past the daemon for the opens that passthrough.io names", () =>
    withPool({ branches: ONE_FILE, options: "debug,passthrough.io=rw" }, async (pool) => {
      assert.match(pool.log(), /warning: with passthrough\.io=rw .*moveonenospc cannot/);
      const isPassedThrough = async (flags: number) => {
        await allClosed(pool);
        const use = (fd: number) => flags === O_RDONLY ? sys.preadText(fd) : sys.write(fd, "x");
        const kind = flags === O_RDONLY ? "READ" : "WRITE";
        return await countRequests(pool, kind, () => sys.withOpen(pool.path("f"), flags, use)) === 0;
      };
      const modes = { rw: [O_RDONLY, O_WRONLY, O_RDWR], ro: [O_RDONLY], wo: [O_WRONLY], off: [] as number[] };
      for (const [mode, passed] of Object.entries(modes)) {
        pool.set("passthrough.io", mode);
        for (const flags of modes.rw) assert.equal(await isPassedThrough(flags), passed.includes(flags), mode + flags);
      }
    }));

  it("pass through to a stacked branch only with passthrough.max-stack-depth=2", () =>
    withBranches({ branches: [{ files: { "lower/f": "text", "upper/": "", "work/": "" } }] }, async (pool) => {
      await sh('mount -n -t overlay -o lowerdir=lower,upperdir=upper,workdir=work overlay "$PWD"', {
        cwd: pool.branch(0),
      });
      for (const depth of [1, 2]) {
        await pool.mount(`passthrough.max-stack-depth=${depth}`);
        sys.withOpen(pool.path("f"), O_RDONLY, (fd) => {
          assert.deepEqual([sys.preadText(fd), statusOf(pool).passthroughFiles], ["text", depth - 1]);
        });
        await pool.unmount();
      }
    }));

  it("touch no data under nullrw", () =>
    withPool({ branches: ONE_FILE, options: "nullrw" }, (pool) => {
      sys.withOpen(pool.path("f"), O_RDWR, (fd) => {
        assert.equal(sys.write(fd, "other text"), 10);
        assert.deepEqual(sys.pread(fd, 4, 0), new Uint8Array(4));
      });
      assert.equal(Deno.readTextFileSync(pool.branch(0, "f")), "text");
    }));

  it("come in pieces no larger than fuse-msg-size and max_read, and cannot be mapped without direct-io-allow-mmap", () =>
    withPool({
      branches: 1,
      options: "debug,passthrough.io=off,fuse-msg-size=64K,max_read=16384,direct-io-allow-mmap=false",
    }, (pool) =>
      sys.withOpen(pool.path("f"), O_RDWR | O_CREAT, async (fd) => {
        // A buffer that does not start on a page takes one more.
        assert.ok([16, 17].includes(await countRequests(pool, "WRITE", () => sys.write(fd, new Uint8Array(MiB)))));
        assert.equal(await countRequests(pool, "READ", () => sys.pread(fd, MiB, 0)), 64);
        assertErrno("ENODEV", () => sys.mmap(fd, MiB));
      })));

  it("are followed by a flush when flush-on-close says", () =>
    withBranches({ branches: [{ files: { local: "" } }, { files: { remote: "" } }] }, async (pool) => {
      await makeFaulty(pool.branch(1));
      await pool.mount("debug");
      const opens = [["local", O_RDONLY], ["local", O_WRONLY], ["remote", O_RDONLY], ["remote", O_WRONLY]] as const;
      const modes = { "opened-for-write": [0, 0, 0, 1], never: [0, 0, 0, 0], always: [1, 1, 1, 1] };
      for (const [mode, wanted] of Object.entries(modes)) {
        pool.set("flush-on-close", mode);
        const flushes = [];
        for (const [name, flags] of opens) {
          flushes.push(await countRequests(pool, "FLUSH", () => sys.close(sys.open(pool.path(name), flags))));
        }
        assert.deepEqual(flushes, wanted, mode);
      }
    }));

  /** Waits until the kernel has this many requests out to the daemon. */
  async function untilOutstanding(pool: Pool, count: number): Promise<void> {
    const script = "mkdir -p ../fuse; mountpoint -q ../fuse || mount -n -t fusectl none ../fuse; stat -c %Ld .";
    const file = `${pool.directory}/fuse/${await pool.sh(script)}/waiting`;
    await eventually(() => assert.equal(Number(Deno.readTextFileSync(file)), count));
  }

  it("wait for each other on one file unless parallel-direct-writes is on", () =>
    withBranches({ branches: ONE_FILE }, async (pool) => {
      const disk = await makeFaulty(pool.branch(0));
      await pool.mount(KEEPING_NAMES);
      for (const on of [true, false]) {
        pool.set("parallel-direct-writes", String(on));
        const files = await Promise.all([1, 2].map(() => Deno.open(pool.path("f"), { write: true })));
        // The first write of all asks for security.capability, and takes the file for itself meanwhile.
        files[0].writeSync(new Uint8Array(1));
        disk.hang("write");
        const writes = Promise.all(files.map((file) => file.write(new Uint8Array(1))));
        await disk.untilStuck().then(() => untilOutstanding(pool, on ? 2 : 1)).finally(() => disk.recover());
        await writes;
        for (const file of files) file.close();
      }
    }));

  it("split one O_DIRECT read into requests that run at once, unless async-read is off", () =>
    withBranches({ branches: [{ files: { f: "x".repeat(128 * 1024) } }] }, async (pool) => {
      const disk = await makeFaulty(pool.branch(0));
      for (const on of [true, false]) {
        await pool.mount(`${KEEPING_NAMES},async-read=${on},cache.files=partial,passthrough.io=off,fuse-msg-size=64K`);
        disk.hang("read");
        const read = pool.sh("dd if=f bs=128K count=1 iflag=direct status=none | wc -c");
        await disk.untilStuck().then(() => untilOutstanding(pool, on ? 2 : 1)).finally(() => disk.recover());
        assert.equal(await read, "131072");
        await pool.unmount();
      }
    }));

  it("take the caller's I/O priority under proxy-ioprio", () =>
    withPool({ branches: 1 }, async (pool) => {
      const changes = () => systemCalls(pool, "ioprio_set", () => pool.sh("ionice -c2 -n6 sh -c 'echo x > f'"));
      assert.deepEqual(await changes(), []);
      pool.set("proxy-ioprio", "true");
      assert.match((await changes()).join(), /IOPRIO_CLASS_BE, 6/);
    }));
});

describe("the daemon", () => {
  it("has the workers, processors, priority and read-ahead that it is given", () =>
    withPool({
      branches: [{ fs: "ext4", size: "8M" }],
      options: "read-thread-count=5,pin-threads=R1L,scheduling-priority=3,readahead=1232",
    }, async (pool) => {
      await eventually(() => assert.ok(statusOf(pool).workers.length >= 5));
      const [firstProcessor] = /^\d+/.exec(field("/proc/self", "Cpus_allowed_list"))!;
      await eventually(() => {
        assert.ok(
          threadsOf(pool.pid).filter((thread) => field(thread, "Cpus_allowed_list") === firstProcessor).length >= 5,
        );
      });
      assert.equal(await sh(`ps -L -o ni= -p ${pool.pid} | sort -n | head -1 | xargs`), "3");
      for (const path of [pool.root, pool.branch(0)]) {
        const file = `${await bdiOf(path)}/read_ahead_kb`;
        await eventually(() => assert.equal(Deno.readTextFileSync(file), "1232\n"));
      }

      await pool.unmount();
      await pool.mount("read-thread-count=1,process-thread-count=6");
      await eventually(() => assert.ok(statusOf(pool).workers.length >= 6));
    }));

  it("takes the place of a running pool with lazy-umount-mountpoint, whose open files go on working", () =>
    withPool({ branches: [{ files: { f: "old" } }] }, async (pool) => {
      const fd = sys.open(pool.path("f"), O_RDWR);
      await mountFilesystem(`${pool.directory}/other`);
      const { code, stderr } = await mergerfs([
        "-o",
        "lazy-umount-mountpoint,fsname=new",
        `${pool.directory}/other`,
        pool.root,
      ]);
      assert.equal(code, 0, stderr);
      assert.deepEqual(findMounts(pool.root).map(({ source }) => source), ["new"]);
      assert.deepEqual(sys.readdir(pool.root), []);
      assert.equal(sys.preadText(fd), "old");
      sys.close(fd);
      assert.equal((await pool.ended())?.code, 0);
      assert.equal(pool.get("fsname"), "new");
    }));

  it("gives the kernel its flags", () =>
    withPool({ branches: ONE_FILE, options: "noexec,sync,dirsync,noatime,nodiratime,dev,suid" }, async (pool) => {
      const { options } = findMounts(pool.root)[0];
      const flags = ["noexec", "sync", "dirsync", "noatime", "nodiratime", "nodev", "nosuid"];
      assert.deepEqual(flags.filter((flag) => options.includes(flag)), flags.slice(0, -2));
      await assert.rejects(pool.sh("cp /bin/true .; ./true"), /Permission denied/);
    }));
});

describe("func.readdir", () => {
  it("opens the branches at once under cosr, and also reads them at once under cor", () =>
    withBranches(
      { branches: ["a", "b", "c"].map((name) => ({ files: { [`d/${name}`]: "", "d/all": "" } })) },
      async (pool) => {
        const disks = await Promise.all(pool.branches.map(makeFaulty));
        await pool.mount(KEEPING_NAMES);
        for (const [mode, call] of [["cosr", "stat"], ["cor", "list"], ["cor:3:1", "list"]] as const) {
          pool.set("func.readdir", mode);
          await eventually(() => assert.ok(statusOf(pool).workers.length >= 3));
          await pool.sh("stat d");
          // The status also counts a worker that is still starting, which may turn to reading and miss this listing.
          await eventually(() => assert.ok(threadsOf(pool.pid).filter(isParkedWorker).length >= 2));
          for (const disk of disks) disk.hang(call);
          const listing = python("print(*sorted(os.listdir('d')))", { cwd: pool.root });
          try {
            await Promise.all(disks.map((disk) => disk.untilStuck()));
          } finally {
            for (const disk of disks) disk.recover();
          }
          assert.equal(await listing, "a all b c");
        }
      },
    ));

  it("gives two programs that read 20,000 names in small pieces each name once, under cor with cache.readdir", () =>
    withPool({ options: "func.readdir=cor,cache.readdir=true,cache.entry=3600" }, async (pool) => {
      const names = Array.from({ length: 20_000 }, (_, index) => `name${index}`);
      // Many names are on two branches.
      const FILL = `for i in range(20000):
        for branch in {i % 3, i % 2}: os.mknod(f"{sys.argv[1 + branch]}/name{i}")`;
      await python(FILL, { args: pool.branches });
      for (let round = 0; round < 2; round++) {
        const readers = [256, 1000].map((size) => ({ size, fd: sys.open(pool.root), seen: [] as string[] }));
        for (let more = true; more;) {
          more = readers.map(({ fd, size, seen }) => {
            const entries = sys.getdents(fd, size);
            seen.push(...entries.map(({ name }) => name));
            return entries.length > 0;
          }).includes(true);
        }
        for (const { fd, seen } of readers) {
          sys.close(fd);
          assert.equal(seen.sort().join(), [".", "..", ...names].sort().join());
        }
      }
    }));
});
