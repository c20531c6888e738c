import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { type FaultyBranch, makeFaulty } from "../support/faulty_branch.ts";
import { assertErrno, eventually, type Pool, python, sys, withBranches } from "../support/mod.ts";
import { FULL_SIZE, megabytesOf, record, statusOf } from "../support/upheaval.ts";

const MOST_WORKERS = 64;
const many = Object.fromEntries(Array.from({ length: 80 }, (_, i) => [`sick/${i}`, "sick"]));

/** The first branch is the one that will hang. A request that waited for it would outlast the pool's time limit. */
function withSickBranch(
  options: string,
  body: (pool: Pool, disk: FaultyBranch) => Promise<void>,
  seconds?: number,
): Promise<void> {
  const branches = [
    { files: { ...many, "both/hidden": "", "twice": "first", "empty-elsewhere/f": "" } },
    { files: { "well": "well", "both/shown": "", "twice": "second", "empty-elsewhere/": "" } },
  ];
  const spec = { branches, options: `passthrough.io=off,category.create=ff,${options}`, seconds };
  return withBranches(spec, async (pool) => {
    const disk = await makeFaulty(pool.branch(0));
    await pool.mount();
    await body(pool, disk);
  });
}

/** Reads that many files of the sick branch at once, each in a process of its own. */
function readSick(pool: Pool, count: number): Promise<string> {
  const reading = pool.sh(`for i in $(seq 0 ${count - 1}); do cat sick/$i & done; wait`, { seconds: 60 });
  reading.catch(() => {});
  return reading;
}

const healthOf = (pool: Pool) => statusOf(pool).branches.map(({ health }) => health);
const untilStalled = (pool: Pool) => eventually(() => assert.deepEqual(healthOf(pool), ["stalled", "ok"]));
const untilWell = (pool: Pool) => eventually(() => assert.deepEqual(healthOf(pool), ["ok", "ok"]));

describe("a hung branch", () => {
  it("holds up neither open files elsewhere nor the control file, with sixteen processes stuck on it", () =>
    withSickBranch("cache.entry=0,cache.attr=0", async (pool, disk) => {
      const fd = sys.open(pool.path("well"), sys.O_RDWR);
      disk.hang("read");
      const reading = readSick(pool, 16);
      await disk.untilStuck(16);
      disk.hang();

      const started = performance.now();
      sys.pwrite(fd, " still", 4);
      sys.fsync(fd);
      assert.equal(sys.preadText(fd), "well still");
      pool.set("minfreespace", "1K");
      record(`answered in ${performance.now() - started | 0} ms`);
      if (FULL_SIZE) assert.ok(performance.now() - started < 1000);
      await eventually(() => assert.deepEqual(healthOf(pool), ["slow", "ok"]));

      disk.recover();
      assert.equal(await reading, "sick".repeat(16));
      await untilWell(pool);
    }));

  it("holds up neither of them when the processes are stuck in lookups in the root", () =>
    withSickBranch("", async (pool, disk) => {
      const fd = sys.open(pool.path("well"), sys.O_RDWR);
      disk.hang();
      const looking = pool.sh("for i in $(seq 16); do { [ -e missing$i ] || printf .; } & done; wait");
      await disk.untilStuck();
      await eventually(() => assert.deepEqual(healthOf(pool), ["slow", "ok"]));
      // The kernel's attributes expire meanwhile.
      await pool.sh("sleep 1.1", { cwd: "/" });
      sys.pwrite(fd, " still", 4);
      assert.deepEqual([sys.preadText(fd), sys.stat(fd).size, pool.get("branch-timeout")], ["well still", 10, "0"]);
      disk.recover();
      assert.equal(await looking, ".".repeat(16));
    }));

  it("is waited for without branch-timeout, and left out once that is set", () =>
    withSickBranch("", async (pool, disk) => {
      disk.hang();
      let answer: string | undefined;
      const reading = pool.sh("cat twice", { cwd: pool.root }).then((text) => answer = text);
      await disk.untilStuck();
      await eventually(() => assert.deepEqual(healthOf(pool), ["slow", "ok"]));
      assert.equal(answer, undefined);
      pool.set("branch-timeout", "1");
      assert.equal(await reading, "second");
      disk.recover();
    }));

  it("leaves neither spare workers nor their memory behind, once it is back", () =>
    withSickBranch("read-thread-count=2", async (pool, disk) => {
      const before = megabytesOf("Anon", pool.pid);
      const added = () => megabytesOf("Anon", pool.pid) - before;
      disk.hang("read");
      const reading = readSick(pool, 16);
      await disk.untilStuck(16);
      const most = added();
      disk.recover();
      await reading;
      await eventually(() => assert.equal(statusOf(pool).workers.length, 2), 60);
      await eventually(() => assert.ok(added() < most / 4, `${added()} of the spares' ${most} MiB are kept`));
    }, 90));

  it("does not keep the pool from ending on SIGTERM", () =>
    withSickBranch("", async (pool, disk) => {
      disk.hang("read");
      readSick(pool, 1);
      await disk.untilStuck();
      pool.process.kill("SIGTERM");
      assert.equal((await pool.ended())?.code, 0);
      assertErrno("ENOENT", () => sys.stat(pool.path("well")));
    }));
});

describe("branch-timeout", () => {
  it("leaves a stalled branch out of lookups, listings and creates, takes it back, and logs both", () =>
    withSickBranch("branch-timeout=1,cache.entry=0,cache.attr=0", async (pool, disk) => {
      disk.hang();
      assert.equal(await pool.sh("ls both"), "shown");
      await untilStalled(pool);
      assert.equal(await pool.sh("cat twice; mkdir made; echo new > made/f; cat made/f"), "secondnew");
      assert.equal(sys.statfs(pool.root).total, sys.statfs(pool.branch(1)).total);
      assert.match(pool.log(), /branch0 has not answered for 1 s: it is left out/);

      disk.recover();
      await untilWell(pool);
      assert.equal(await pool.sh("ls both; cat twice; touch later"), "hidden\nshown\nfirst");
      assert.deepEqual([pool.where("made"), pool.where("later")], [[1], [0]]);
      await eventually(() => assert.match(pool.log(), /branch0 answers again/));
    }));

  it("does nothing that would be wrong once the branch is back", () =>
    withSickBranch("branch-timeout=1", async (pool, disk) => {
      disk.hang();
      assert.equal(await pool.sh("cat well"), "well");
      await untilStalled(pool);
      assertErrno("EIO", () => sys.readdir(pool.path("empty-elsewhere")));
      assertErrno("EIO", () => sys.rmdir(pool.path("empty-elsewhere")));
      assertErrno("EIO", () => sys.unlink(pool.path("twice")));
      assertErrno("EIO", () => sys.rename(pool.path("twice"), pool.path("other")));
      assertErrno("EIO", () => sys.rename(pool.path("well"), pool.path("twice")));
      assertErrno("EIO", () => sys.rename(pool.path("both"), pool.path("well"), sys.RENAME_EXCHANGE));
      disk.recover();
      await untilWell(pool);
      assert.deepEqual(["empty-elsewhere", "twice", "well"].map((name) => pool.where(name)), [[0, 1], [0, 1], [1]]);
    }));

  it("makes a file once when its create was stuck, before or after it changed the branch", () =>
    withSickBranch("branch-timeout=1", async (pool, disk) => {
      disk.hang("statfs");
      await pool.sh("echo text > early");
      disk.recover();
      await untilWell(pool);

      disk.hang("make");
      const creating = pool.sh("echo text > both/late");
      await untilStalled(pool);
      disk.recover();
      await creating;
      assert.deepEqual([pool.where("early"), pool.where("both/late")], [[1], [0]]);
    }));

  it("keeps the threads bounded and the pool answering, with more readers stuck than there are workers", () =>
    withSickBranch("branch-timeout=1", async (pool, disk) => {
      const fd = sys.open(pool.path("well"), sys.O_RDWR);
      const reading = python(
        `
        import concurrent.futures
        files = [os.open(f"sick/{i}", os.O_RDONLY) for i in range(80)]
        def read(fd):
            try: return os.read(fd, 9).decode()
            except OSError as error: return error.strerror
        print(*set(concurrent.futures.ThreadPoolExecutor(80).map(read, files)), sep="\\n")`,
        { cwd: pool.root, seconds: 60 },
      );
      disk.hang("read");
      await disk.untilStuck();
      await untilStalled(pool);
      assert.equal(await pool.sh("sleep 1; cat well"), "well");
      assert.equal(sys.preadText(fd), "well");
      assert.ok(statusOf(pool).workers.length <= MOST_WORKERS);
      disk.recover();
      for (const outcome of (await reading).split("\n")) assert.match(outcome, /^(sick|Input\/output error)$/);
    }));
});
