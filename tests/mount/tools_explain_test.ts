/** status and why. */
import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { EXECUTABLE, mergerfs, type Pool, python, sh, withPool } from "../support/mod.ts";
import { command } from "../support/upkeep.ts";

/** Runs the first command that an answer suggests. */
async function obey(answer: string): Promise<void> {
  const [, suggested] = /: mergerfs ((?:set|branch) .*)/.exec(answer)!;
  await sh(`"$1" ${suggested}`, { args: [EXECUTABLE] });
}

const call = (pool: Pool, name: string, from: string, to: string) =>
  python(`os.${name}("${from}", "${to}")`, { cwd: pool.root });

describe("status", () => {
  const branches = [{ size: "8M" }, { size: "8M", mode: "NC" }, { size: "8M", mode: "RW,1G" }];

  it("shows each branch's space and whether it takes new files, and the policies", () =>
    withPool({ branches, options: "category.create=mfs,func.getattr=newest" }, async (pool) => {
      await pool.sh("head -c 2M /dev/zero > f");
      const text = await command(0, "status", pool.path("f"));
      assert.match(text, /branch0 +RW +\[#{5}-{15}\] +25% +8\.0M +6\.0M +ok +yes\n/);
      assert.match(text, /branch1 +NC .* no: mode NC\n.*branch2 .* no: under minfreespace=1\.0G\n/);
      assert.match(text, /create=mfs, search=ff \(func\.getattr=newest\), action=epall/);
      assert.ok((await mergerfs(["status"])).stdout.includes(`${pool.root}: version`));
      pool.set("minfreespace", "1G");
      assert.match(await command(1, "status", pool.root), /No branch takes new files/);
    }));

  it("colours a terminal, unless NO_COLOR is set", () =>
    withPool({ branches }, async (pool) => {
      const onTerminal = (NO_COLOR: string) =>
        python("import pty; pty.spawn(sys.argv[1:])", {
          args: [EXECUTABLE, "status", pool.root],
          env: { NO_COLOR, TERM: "xterm" },
        });
      assert.ok((await onTerminal("")).includes("\x1b[32mok"));
      assert.ok(!(await onTerminal("1")).includes("\x1b"));
    }));

  it("writes JSON and metrics, with an odd name escaped, and counts moves", () =>
    withPool({ branches: [{ files: { f: "x" } }, {}] }, async (pool) => {
      await command(0, "drain", pool.root, pool.branch(0), "-e");
      const odd = `${pool.directory}/a "b"\n\\c`;
      Deno.mkdirSync(odd);
      pool.set("branches", `+${odd}`);
      const [state] = JSON.parse(await command(0, "status", "--json", pool.root));
      assert.deepEqual([state.moves, state.branches[2].path, state.branches[1].space.total], [1, odd, 256 << 20]);
      const metrics = await command(0, "status", "--prometheus", pool.root);
      assert.ok(metrics.includes(`mergerfs_moves_total{pool="${pool.root}"} 1\n`));
      const sample = /^(# (HELP|TYPE) .+|\w+\{(\w+="([^"\\]|\\["\\])*",?)+\} \d+)$/;
      assert.deepEqual(metrics.trimEnd().split("\n").filter((line) => !sample.test(line)), []);
    }));

  it("answers while a branch hangs, and names one that is missing", () =>
    withPool({ branches: 2 }, (inner) =>
      withPool({ branches: 1 }, async (pool) => {
        pool.set("branches", `+<${inner.root}`);
        pool.set("branches", `+${pool.directory}/absent`);
        const pid = inner.pid;
        Deno.kill(pid, "SIGSTOP");
        try {
          const { code, stdout } = await mergerfs(["status", pool.root], { seconds: 10 });
          assert.equal(code, 1);
          assert.match(
            stdout,
            /pool +RW +(slow|stalled) +no: no answer\n.*branch0 .* ok +yes\n.*absent .* unavailable/,
          );
        } finally {
          Deno.kill(pid, "SIGCONT");
        }
      })));
});

describe("why", () => {
  it("lists a name's copies, and marks the one that is shown", () =>
    withPool(
      { branches: [{ files: { f: "old" } }, {}, { files: { f: "newer" } }], options: "category.search=newest" },
      async (pool) => {
        await pool.sh("touch -d 2001-01-01 $B0/f");
        assert.match(await command(0, "why", pool.path("f")), /branch0 .* 3 +2001\S+\n.*branch2 .* shown/);
        const { copies } = JSON.parse(await command(0, "why", "--json", pool.path("f")));
        assert.deepEqual(copies.map(({ shown }: { shown: boolean }) => shown), [false, true]);
      },
    ));

  it("finds a name that is not UTF-8", () =>
    withPool({ branches: 1 }, async (pool) => {
      const answer = await pool.sh(`touch $'a\\xff'; "$1" why $'a\\xff'`, { args: [EXECUTABLE] });
      assert.match(answer, /pool\/a\\xff is on one branch/);
    }));

  it("says where a new file would go, with each branch's reason or chance", () =>
    withPool({ branches: [{ mode: "NC" }, { size: "8M" }, { size: "24M" }] }, async (pool) => {
      assert.match(await command(0, "why", pool.root), /at random:\n.*no: mode NC\n.*25% chance\n.*75% chance/);
      pool.set("category.create", "ff");
      assert.match(await command(0, "why", pool.path("new")), /go to \S+branch1:\n.*\n.*chosen\n.*could take it/);
      await pool.sh("touch new");
      assert.deepEqual(pool.where("new"), [1]);
    }));

  it("explains ENOSPC from minfreespace, and its remedy works", () =>
    withPool({ options: "minfreespace=4G" }, async (pool) => {
      await assert.rejects(pool.sh("touch f"), /No space left/);
      const answer = await command(1, "why", pool.path("f"));
      assert.match(answer, /ENOSPC[^]*under minfreespace=4\.0G[^]*set \S+ minfreespace=128M/);
      await obey(answer);
      await pool.sh("touch f");
    }));

  it("explains ENOSPC from a policy that preserves paths, and its remedy works", () =>
    withPool({
      branches: [{ size: "8M", files: { "tv/": "" } }, {}],
      options: "category.create=epmfs,minfreespace=16M",
    }, async (pool) => {
      await assert.rejects(pool.sh("touch tv/f"), /No space left/);
      const answer = await command(1, "why", pool.path("tv/f"));
      assert.match(answer, /ENOSPC[^]*lacks the directory[^]*category\.create=mspmfs/);
      await obey(answer);
      await pool.sh("touch tv/f");
    }));

  it("explains EXDEV from a policy that preserves paths, and its remedy works", () =>
    withPool({ branches: [{ files: { "downloads/f": "x" } }, { files: { "media/": "" } }] }, async (pool) => {
      const why = (status: number) => command(status, "why", pool.path("downloads/f"), pool.path("media"));
      assert.match(await why(0), /rename to \S+media\/f would work[^]*link to \S+ would work/);
      pool.set("category.create", "epmfs");
      for (const name of ["link", "rename"]) {
        await assert.rejects(call(pool, name, "downloads/f", "media/f"), /cross-device/);
      }
      const answer = await why(1);
      assert.match(answer, /rename .*EXDEV[^]*link .*EXDEV[^]*ignorepponrename=true/);
      await obey(answer);
      await why(0);
      await call(pool, "link", "downloads/f", "media/f");
    }));

  it("says that no option helps across mounts, and refuses what is in no pool", () =>
    withPool({ branches: [{ files: { f: "x" } }] }, async (pool) => {
      assert.match(await command(1, "why", pool.path("f"), pool.branch(0, "g")), /EXDEV[^]*only within one mount/);
      assert.match(await command(1, "why", pool.path("f"), pool.path("no/g")), /ENOENT/);
      assert.match(await command(1, "why", pool.path("f/g")), /ENOTDIR/);
      assert.match(await command(1, "why", pool.branch(0, "f")), /not in a mergerfs pool/);
    }));
});
