import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { describe, it } from "@std/testing/bdd";
import { EXECUTABLE, mergerfs, type Pool, python, readTree, sh, withPool } from "../support/mod.ts";
import { command, differences, growTree } from "../support/upkeep.ts";

/** Set it to 10000 for the full-size run. */
const FILES = Number(Deno.env.get("MERGERFS_DRAIN_FILES") ?? 1200);
const KILLS = FILES < 10_000 ? 6 : 20;

const drain = (pool: Pool, status: number, ...flags: string[]) =>
  command(status, "drain", pool.root, pool.branch(0), ...flags);
const pause = (milliseconds: number) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Reads files and appends to them, in the pool and in the reference alike, until the file `stop` appears. */
const CLIENT = `
  import random, time
  pool, reference, stop, count, parity = sys.argv[1:4] + [int(sys.argv[4]), int(sys.argv[5])]
  name = lambda i: f"/tree/{i // 200}/{i // 20}/{i}"
  own = [name(i) for i in range(parity, count, 2) if i % 50 != 1 and i % 9]
  held = {path: os.open(pool + path, os.O_WRONLY | os.O_APPEND) for path in own[::len(own) // 3]}
  touched, rounds = set(), 0
  while not os.path.exists(stop):
      for path in [random.choice(own), random.choice(list(held))]:
          line = f"{rounds}\\n".encode()
          fd = held.get(path) or os.open(pool + path, os.O_WRONLY | os.O_APPEND)
          assert os.write(fd, line) == len(line)
          if path not in held: os.close(fd)
          with open(reference + path, "ab") as file: file.write(line)
          touched.add(path)
      path = random.choice(own)
      with open(pool + path, "rb") as ours, open(reference + path, "rb") as theirs:
          assert ours.read() == theirs.read(), path
      rounds += 1
      time.sleep(0.002)
  for fd in held.values(): os.close(fd)
  for path in touched:
      stat = os.stat(pool + path)
      os.utime(reference + path, ns=(stat.st_atime_ns, stat.st_mtime_ns))
  print(rounds)`;

/** Runs `disturb`, which must leave branch 0 drained, under two clients; then compares the pool with a reference. */
function underLoad(disturb: (pool: Pool) => Promise<unknown>) {
  const branches = [{ fs: "ext4" }, { fs: "ext4" }, { fs: "xfs" }] as const;
  return withPool(
    { branches: [...branches], before: ([first]) => growTree(first, FILES), seconds: 150 },
    async (pool) => {
      const [reference, stop] = [`${pool.directory}/reference`, `${pool.directory}/stop`];
      await sh('cp -a "$1" "$2"', { args: [pool.branch(0), reference] });
      const clients = Promise.all(
        ["0", "1"].map((parity) =>
          python(CLIENT, { args: [pool.root, reference, stop, `${FILES}`, parity], seconds: 150 })
        ),
      );
      const work = pause(200).then(() => disturb(pool)).finally(() => Deno.writeTextFileSync(stop, ""));
      const [rounds] = await Promise.all([clients, work]);
      assert.ok(rounds.every((count) => Number(count) > 0));
      assert.deepEqual(readTree(pool.branch(0)), {});
      assert.deepEqual(await differences(reference, pool.root), []);
      assert.ok(Deno.statSync(pool.path("tree/0/0/1")).blocks! < 100, "holes are kept");
      assert.match(await command(0, "fsck", pool.root, "--compare"), /no problem/);
      assert.equal(await pool.sh("find $B1 $B2 -name '.mergerfs*'"), "");
    },
  );
}

/** Waits until a new job is being copied, or by turns being switched; or until `ended` says that none will be. */
async function untilMoving(pool: Pool, turn: number, ended: () => boolean) {
  const file = turn % 2 ? "0" : "mtime";
  const known = jobsWith(pool, file);
  while (!ended() && jobsWith(pool, file).every((job) => known.includes(job))) await pause(1);
  await pause(Math.random() * 20);
}

function jobsWith(pool: Pool, file: string): string[] {
  return [1, 2].flatMap((index) => {
    try {
      const area = pool.branch(index, ".mergerfs.moves");
      return readdirSync(area).filter((job) => existsSync(`${area}/${job}/${file}`));
    } catch {
      return [];
    }
  });
}

describe("drain of a pool in use", () => {
  it("empties the branch and changes nothing that the pool shows", () => underLoad((pool) => drain(pool, 0, "-e")));

  it("carries on after being killed again and again", () =>
    underLoad(async (pool) => {
      let kills = 0;
      for (let ended = false; kills < KILLS; ended = false) {
        const args = ["drain", pool.root, pool.branch(0), "-e"];
        const child = new Deno.Command(EXECUTABLE, { args, stdout: "null" }).spawn();
        const status = child.status.finally(() => ended = true);
        await untilMoving(pool, kills + 1, () => ended);
        if (!ended) child.kill(kills % 3 ? "SIGKILL" : "SIGINT");
        if (!(await status).signal) break;
        kills++;
      }
      console.log(`killed ${kills} times`);
      assert.ok(kills > 0);
      await drain(pool, 0, "-e");
    }));

  it("carries on while the daemon is killed again and again", () =>
    underLoad(async (pool) => {
      let [ended, kills] = [false, 0];
      const work = drain(pool, 0, "-e").finally(() => ended = true);
      work.catch(() => {});
      for (; kills < KILLS; kills++) {
        await untilMoving(pool, kills, () => ended);
        if (ended) break;
        Deno.kill(pool.pid, "SIGKILL");
        await pause(10);
      }
      console.log(`killed the daemon ${kills} times`);
      assert.ok(kills > 0);
      await work;
    }));
});

describe("drain", () => {
  it("prints its plan and changes nothing without --execute", () =>
    withPool({ branches: [{ files: { "d/f\n": "x" } }, {}] }, async (pool) => {
      const before = pool.get("branches");
      const plan = await drain(pool, 0);
      assert.ok(plan.includes(`move ${pool.branch(0)}/d/f\\x0a -> ${pool.branch(1)}\n`), plan);
      assert.match(plan, /Would move 1 file \(1B\), clear 1 directory\. Add --execute/);
      assert.deepEqual([pool.get("branches"), readTree(pool.branch(1))], [before, {}]);
    }));

  it("makes the branch NC in its place, and leaves RO and NC branches and the disk's own files alone", () =>
    withPool({
      branches: [{ files: { f: "x", ".mergerfs.branch": "", "lost+found/": "" } }, { mode: "RO" }, { mode: "NC" }, {
        size: "8M",
        mode: "RW,1M",
      }],
    }, async (pool) => {
      const before = pool.get("branches");
      assert.match(await drain(pool, 0, "-e"), /is empty/);
      assert.equal(pool.get("branches"), before.replace("=RW", "=NC"));
      assert.deepEqual(pool.branches.map((path) => readTree(path)), [
        { ".mergerfs.branch": "", "lost+found/": "" },
        {},
        {},
        { f: "x" },
      ]);
    }));

  it("leaves the files that it has moved open to writers", () =>
    withPool({ branches: [{ files: { f: "" } }, {}], seconds: 20 }, async (pool) => {
      await drain(pool, 0, "-e");
      assert.equal(
        await pool.sh("for n in 1 2 3 4; do seq 50 | dd bs=1 status=none >> f & done; wait; wc -c < f"),
        "564",
      );
    }));

  it("keeps each file's mode, whichever comes first and whatever the umask", async () => {
    for (const [umask, ...modes] of [["000", 777, 400, 777], ["077", 664, 664, 600], ["022", 4755, 755, 4755, 0]]) {
      await withPool({ branches: 2 }, async (pool) => {
        await pool.sh(modes.map((mode, i) => `echo x > $B0/${i}; chown 7 $B0/${i}; chmod ${mode} $B0/${i}`).join("\n"));
        await sh(`umask ${umask}; "${EXECUTABLE}" drain "${pool.root}" "${pool.branch(0)}" -e`);
        assert.equal(await pool.sh("stat -c %u:%a $B1/*"), modes.map((mode) => `7:${mode}`).join("\n"));
      });
    }
  });

  it("changes nothing when the others lack room above minfreespace", () =>
    withPool({ branches: [{}, { size: "8M", mode: "RW,4M" }] }, async (pool) => {
      await pool.sh("head -c 3M /dev/zero | tee $B0/a > $B0/b");
      assert.match(await drain(pool, 1, "-e"), /no room for 1 file.*minfreespace/);
      assert.deepEqual(readTree(pool.branch(1)), {});
      assert.doesNotMatch(pool.get("branches"), /NC/);
      assert.doesNotMatch(await drain(pool, 0, "-e", "--include", "a"), /is empty/);
      assert.deepEqual([pool.where("a"), pool.where("b")], [[1], [0]]);
    }));

  it("removes what another branch has too, and never overwrites or hides a different file", () =>
    withPool({
      branches: [{ files: { same: "1", other: "ours", private: "p" } }, {
        files: { same: "1", other: "else", private: "p" },
      }, {}],
    }, async (pool) => {
      await pool.sh("touch -r $B0/other $B1/other; chmod 600 $B0/private");
      const said = await drain(pool, 1, "-e");
      assert.match(said, /left .*\/other: another branch has something different/);
      assert.match(said, /left .*\/private: its copy on another branch has another owner, mode/);
      assert.deepEqual([pool.where("same"), pool.where("other")], [[1], [0, 1]]);
      assert.equal(await pool.sh("cat other $B1/other; stat -c %a private"), "ourselse600");
    }));

  it("keeps to --to, and to the directories' branches under a policy that preserves paths", () =>
    withPool({
      branches: [{ files: { "tv/show/e1": "1", loose: "2" } }, {}, { size: "8M", files: { "tv/": "" } }, {
        size: "4M",
      }],
      options: "category.create=epmfs",
    }, async (pool) => {
      await drain(pool, 0, "-e", "--to", pool.branch(3), "--exclude", "tv");
      await drain(pool, 0, "-e");
      assert.deepEqual([pool.where("loose"), pool.where("tv/show/e1")], [[3], [2]]);
    }));

  it("reports a file that cannot be removed, and moves the rest", () =>
    withPool({ branches: [{ fs: "ext4", files: { "d/fixed": "1", "d/free": "2" } }, {}] }, async (pool) => {
      await pool.sh("chattr +i $B0/d/fixed");
      assert.match(await drain(pool, 1, "-e"), /left .*d\/fixed: Operation not permitted/);
      assert.deepEqual([readTree(pool.branch(0)), readTree(pool.branch(1))], [{ "d/fixed": "1" }, { "d/free": "2" }]);
    }));

  it("names the cause when it cannot start", () =>
    withPool({ branches: [{ mode: "RO", files: { f: "" } }, {}] }, async (pool) => {
      assert.match(await drain(pool, 1, "-e"), /read-only.*make it NC/);
      assert.match(await command(1, "drain", pool.root, pool.branch(1), "-e"), /no other branch takes.*mode RO/);
      assert.match(await command(2, "drain", pool.root, "/nowhere"), /not a branch of this pool, which has/);
      assert.match(await command(2, "drain", pool.root), /BRANCH is missing/);
      assert.match(await command(1, "drain", pool.branch(0), pool.root), /not in a mergerfs pool/);
      const user = await mergerfs(["drain", pool.root, pool.branch(1), "-e"], { user: { uid: 1500 } });
      assert.match(user.stderr, /mounted by user 0: run this with sudo/);
    }));
});
