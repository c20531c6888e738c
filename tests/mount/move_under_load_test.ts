import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { append, assertHolds, FIRST_THEN_ROOMIEST, MiB, writeUntilRefused } from "../support/filling.ts";
import { eventually, type Pool, python, sh, sys, withPool } from "../support/mod.ts";
import { statusOf, threadsOf } from "../support/observe.ts";

const RECORDS = 600;

/** Runs a process for each name, which appends numbered lines of odd lengths to that file. */
function runAppenders(pool: Pool, names: string[]): Promise<string> {
  return python(
    `
    start, go = os.pipe()
    for writer, name in enumerate(sys.argv[1:]):
        fd = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        if os.fork() == 0:
            os.close(go); os.read(start, 1)
            for number in range(${RECORDS}):
                line = f"{writer} {number} ".encode() + b"x" * (number * 7919 % 20011) + b"\\n"
                assert os.write(fd, line) == len(line)
            os._exit(0)
        os.close(fd)
    os.close(go)
    sys.exit(any([os.wait()[1] for _ in sys.argv[1:]]))`,
    { cwd: pool.root, args: names },
  );
}

/** Asserts that each file is on one branch, and has each of its writers' lines once and in order. */
function assertAllArrived(pool: Pool, names: string[]): void {
  for (const name of new Set(names)) {
    assert.equal(pool.where(name).length, 1);
    const next = names.map(() => 0);
    for (const line of Deno.readTextFileSync(pool.path(name)).slice(0, -1).split("\n")) {
      const writer = parseInt(line);
      const number = next[writer]++;
      assert.ok(line === `${writer} ${number} ${"x".repeat(number * 7919 % 20011)}`, `${name}: ${line.slice(0, 20)}`);
    }
    assert.deepEqual(next, names.map((written) => written === name ? RECORDS : 0));
  }
}

describe("four appenders on a branch that fills", () => {
  const FOUR = ["a", "b", "c", "d"];
  for (const fs of ["tmpfs", "ext4"] as const) {
    it(`get every byte once and in order, on ${fs}`, () =>
      withPool({ branches: [{ fs, size: "5M" }, { fs, size: "128M" }], options: FIRST_THEN_ROOMIEST }, async (pool) => {
        for (const names of [FOUR, ["shared", "shared", "shared", "shared"]]) {
          await runAppenders(pool, names);
          assertAllArrived(pool, names);
        }
        assert.equal(statusOf(pool).moves, 5);
      }));
  }

  it("get every byte while the files are read and their directory is renamed", () =>
    withPool({ branches: [{ size: "5M" }, { size: "128M" }], options: FIRST_THEN_ROOMIEST }, async (pool) => {
      await pool.sh("mkdir d; touch d/{a,b,c,d}");
      pool.set("passthrough.io", "off");
      // Each program reaches the files through its working directory, which the renames do not disturb.
      const directory = sys.open(pool.path("d"), sys.O_DIRECTORY);
      const inside = `/proc/${Deno.pid}/fd/${directory}`;
      const until = (step: string) => pool.sh(`until [ -e ../done ]; do ${step}; done`);
      const others = Promise.all([until("mv d e; mv e d"), until(`cat ${inside}/{a,b,c,d} > /dev/null`)]);
      const names = FOUR.map((name) => `${inside}/${name}`);
      await Promise.all([others, runAppenders(pool, names).finally(() => pool.sh("touch ../done"))]);
      sys.close(directory);
      assertAllArrived(pool, FOUR.map((name) => `d/${name}`));
      assert.equal(await pool.sh("ls -A $B0 $B1 | grep -v : | xargs"), "d d");
    }));

  it("get every byte when the limit is a quota, and EDQUOT when there is nowhere to go", () =>
    withPool({
      branches: [{ fs: "btrfs", size: "256M" }, { size: "64M" }],
      before: ([first]) => sh('btrfs quota enable "$1"; btrfs qgroup limit 5M "$1"', { args: [first] }),
      options: FIRST_THEN_ROOMIEST,
    }, async (pool) => {
      await runAppenders(pool, FOUR);
      assertAllArrived(pool, FOUR);
      assert.deepEqual(FOUR.flatMap((name) => pool.where(name)), [1, 1, 1, 1]);

      await pool.sh("btrfs filesystem sync $B0; mount -o remount,size=25M $B1");
      const { data, error } = sys.withOpen(pool.path("f"), sys.O_WRONLY | sys.O_CREAT, writeUntilRefused);
      assert.equal(error, "EDQUOT");
      assertHolds(pool.branch(0, "f"), data);
    }));
});

describe("while a file is moving", () => {
  it("the pool can be listed, read and written, and the file itself read", () =>
    withPool({
      branches: [{ size: "2M" }, { fs: "ext4", size: "64M" }, { size: "8M", files: { "d/other": "text\n" } }],
      options: FIRST_THEN_ROOMIEST,
    }, async (pool) => {
      sys.mkdir(pool.path("e"));
      const start = append(pool.path("e/f"), MiB);
      // The move stays where it is for as long as its target is frozen.
      await pool.sh("fsfreeze --freeze $B1");
      const writer = pool.sh("head -c 3M /dev/zero >> e/f");
      try {
        const isWaiting = (thread: string) => /rwsem|start_write/.test(Deno.readTextFileSync(`${thread}/wchan`));
        await eventually(() => assert.ok(threadsOf(pool.pid).some(isWaiting)));
        pool.set("category.create", "epff");
        const script =
          "echo more >> d/other; mv d/other d/new; echo x > d/made; cat d/new; ls d e; head -c 1M e/f | wc -c";
        assert.equal(await pool.sh(script, { seconds: 10 }), `text\nmore\nd:\nmade\nnew\n\ne:\nf\n${MiB}`);
        assert.deepEqual(pool.where("e/f"), [0]);
      } finally {
        await sh('fsfreeze --unfreeze "$1"', { args: [pool.branch(1)] });
        await writer;
      }
      assertHolds(pool.branch(1, "e/f"), start, new Uint8Array(3 * MiB));
    }));
});
