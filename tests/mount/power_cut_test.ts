/**
 * Cuts the power at seeded points in renames, moves and the upkeep commands. The pool has an ext4, an xfs and a btrfs
 * disk, in a new order each time. `MERGERFS_TEST_ROUND=N` makes only the cut that a failure names.
 */
import assert from "node:assert/strict";
import { setTimeout as delay } from "node:timers/promises";
import { describe, it } from "@std/testing/bdd";
import {
  cutPower,
  eventually,
  EXECUTABLE,
  mergerfs,
  type Pool,
  type PoolSpec,
  reboot,
  syncDisks,
  sys,
  unplug,
  withPool,
  writeTree,
} from "../support/mod.ts";
import { firstCopies, readCopies } from "../support/layers.ts";
import { type Counts, Gate } from "../support/power/gate.ts";
import { PRELUDE, type Scene, SCENES } from "../support/power/scenes.ts";
import { Survival } from "../support/power/survival.ts";
import { EXTRA_OPTIONS, Random, SEED } from "../support/random.ts";
import { FULL_SIZE, record, SECONDS } from "../support/upheaval.ts";

const FILESYSTEMS = ["ext4", "xfs", "btrfs"] as const;
const SCENE_NAMES = Object.keys(SCENES);
const CUTS_EACH = FULL_SIZE ? Math.ceil(300 / SCENE_NAMES.length) : 2;
const ONLY_ROUND = Deno.env.get("MERGERFS_TEST_ROUND");
const OPTIONS = ["category.create=ff,moveonenospc=mfs,cache.entry=0,cache.attr=0", ...EXTRA_OPTIONS].join(",");
const BLOCK = 4096;

/** What else has reached a disk when the power goes. The worst case is that some disks are ahead of the others. */
const PROGRESS: Record<string, (disk: string) => void> = {
  "nothing more": () => {},
  "everything": syncDisks,
  "its journal": (disk) =>
    sys.withOpen(`${disk}/bystander`, sys.O_WRONLY, (fd) => {
      sys.fchmod(fd, sys.stat(fd).mode ^ 1);
      sys.fsync(fd);
    }),
};

/** Takes a share of a disk's free space. */
function addBallast(disk: string, share: number): void {
  const goal = share === 1 ? Infinity : sys.statfs(disk).available * share;
  sys.withOpen(`${disk}/ballast`, sys.O_WRONLY | sys.O_CREAT, (fd) => {
    for (let size = 0, piece = BLOCK << 12; size < goal && piece >= BLOCK;) {
      try {
        sys.fallocate(fd, 0, size, piece);
        size += piece;
      } catch (error) {
        assert.match(String(error), /ENOSPC/);
        piece /= 8;
      }
    }
  });
}

/** The three disks and their pool. Each scene gets fresh directories on them as its branches. */
class Theatre {
  branches: string[] = [];
  /** What a failure prints. */
  story: string[] = [];
  #performances = 0;

  constructor(private readonly gate: Gate) {}

  /** Plays a scene to its end, and returns at how many points the power could have been cut. */
  async rehearse(pool: Pool, name: string, random: Random): Promise<Counts> {
    const { scene, survival } = await this.#prepare(pool, name, random);
    const before = readCopies(this.branches);
    this.gate.open();
    survival.hear((await this.#play(pool, scene)).output);
    const { counts } = this.gate;
    survival.check(this.branches);
    const places = (copies: typeof before) => [...copies.values()].flat().map(({ inode, mode }) => [inode, mode]);
    assert.notDeepEqual(places(readCopies(this.branches)), places(before), "The scene moves nothing");
    return counts;
  }

  /** Returns whether the cut came before the scene's end. */
  async cut(pool: Pool, name: string, round: number, counts: Counts): Promise<boolean> {
    const random = new Random(round);
    const { scene, survival, sourceDisk } = await this.#prepare(pool, name, random);
    // Most harm is done just after a name has gone.
    const kind = counts.removals > 0 && !random.oneIn(3) ? "removals" : "calls";
    const point = 1 + random.below(counts[kind]);
    this.gate.closeAfter(point, kind);
    const { output, kill } = await this.#play(pool, scene);
    const interrupted = this.gate.isClosed;
    survival.hear(output);
    this.story.push(`The power goes ${interrupted ? `after ${point} of about ${counts[kind]} ${kind}` : "at the end"}`);
    // The source and the other disks take turns to be ahead.
    const sourceLeads = Math.floor(round / SCENE_NAMES.length) % 2 === 0;
    pool.branches.forEach((disk) => {
      const likely = (disk === sourceDisk) === sourceLeads ? ["everything", "its journal"] : ["nothing more"];
      const progress = random.pick(random.oneIn(5) ? Object.keys(PROGRESS) : likely);
      this.story.push(`${disk} has written ${progress}`);
      PROGRESS[progress](disk);
    });
    this.#tell("Before the cut");
    cutPower(...pool.branches);
    kill();
    await pool.kill();
    this.gate.open();
    await reboot(...pool.branches);
    this.#tell("After it");
    for (const disk of pool.branches) sys.truncate(`${disk}/ballast`, 0);
    syncDisks(...pool.branches);

    if (scene.onlyMoves && random.oneIn(2)) await this.#startWithout(pool, random.pick(this.branches), survival);
    await pool.mount();
    survival.check(this.branches);
    survival.appendToAll("after the cut");
    this.story.push("Every file is appended to, and fsck -e clears up");
    const { code, stdout, stderr } = await mergerfs(["fsck", pool.root, "-e"]);
    this.story.push(stdout + stderr);
    assert.ok(code <= 1, "fsck failed");
    survival.check(this.branches);
    return interrupted;
  }

  /** Mounts the pool while one disk is still absent, and writes to what it shows. */
  async #startWithout(pool: Pool, branch: string, survival: Survival): Promise<void> {
    this.story.push(`The pool starts without ${branch}, every file is appended to, and it starts again with it`);
    const plugIn = await unplug(branch.slice(0, branch.lastIndexOf("/")));
    writeTree(branch, { ".mergerfs.branch_mounts_here": "" });
    await pool.mount();
    survival.appendToAll("while a disk is absent");
    await eventually(() => sys.umount(pool.root));
    await pool.ended();
    plugIn();
  }

  async #prepare(pool: Pool, name: string, random: Random) {
    const old = this.branches;
    for (const disk of pool.branches) writeTree(disk, { ballast: "", bystander: "" });
    syncDisks(...pool.branches);
    const disks = random.shuffled(pool.branches);
    const [directory, source] = [++this.#performances, random.below(disks.length)];
    const branches = this.branches = disks.map((disk) => `${disk}/${directory}`);
    for (const branch of branches) Deno.mkdirSync(branch);
    const scene = SCENES[name]({ pool: pool.root, branches, source: branches[source], random });
    pool.set("branches", branches.map((branch) => branch + (scene.noCreate?.includes(branch) ? "=NC" : "")).join(":"));
    // The daemon may still be clearing up there.
    for (const branch of old) await eventually(() => Deno.removeSync(branch, { recursive: true }));
    syncDisks(...disks);
    if (scene.ballast) addBallast(disks[source], scene.ballast);
    syncDisks(disks[source]);
    this.story = [`Branches: ${pool.get("branches")}`, scene.script.trim()];
    this.#tell("At first");
    const survival = new Survival(pool.root, scene, firstCopies(readCopies(branches)));
    return { scene, survival, sourceDisk: disks[source] };
  }

  /** Runs a scene's script until it ends or the gate closes. `output` is what it had acknowledged by then. */
  async #play(pool: Pool, { script }: Scene): Promise<{ output: string; kill(): void }> {
    const [said, errors] = [`${pool.directory}/said`, `${pool.directory}/errors`];
    const start = 'cd "$1" && exec >"$2" 2>"$3" && shift 3 && exec setsid /usr/bin/python3 -I -S -c "$@"';
    const args = ["-c", start, "sh", pool.root, said, errors, PRELUDE + script, ...this.gate.wrapper, EXECUTABLE];
    const client = new Deno.Command("/bin/sh", { args, cwd: "/", stdin: "null" }).spawn();
    let status: Deno.CommandStatus | undefined;
    client.status.then((result) => status = result);
    while (!status && !this.gate.isClosed) await delay(2);
    this.story.push(Deno.readTextFileSync(errors));
    assert.ok(status?.success ?? true, "The script failed");
    const kill = () => {
      try {
        Deno.kill(-client.pid, "SIGKILL");
      } catch {
        // It has ended.
      }
    };
    return { output: Deno.readTextFileSync(said), kill };
  }

  #tell(when: string): void {
    const walk = (path: string): string[] =>
      [...Deno.readDirSync(path)].flatMap(({ name, isDirectory }) => {
        const below = isDirectory ? walk(`${path}/${name}`) : [];
        return below.length > 0 ? below.map((rest) => `${name}/${rest}`) : name;
      });
    this.story.push(`${when}:`, ...this.branches.map((branch) => `  ${branch}: ${walk(branch).sort().join(" ")}`));
  }
}

/** Makes the cuts of these scenes, one after the other, on the same disks. */
async function cutAll(names: string[]): Promise<void> {
  const gate = await Gate.build();
  const theatre = new Theatre(gate);
  const spec: PoolSpec = {
    branches: FILESYSTEMS.map((fs) => ({ fs })),
    list: (disks) => theatre.branches.length > 0 ? theatre.branches : disks,
    options: OPTIONS,
    wrapper: gate.wrapper,
    seconds: SECONDS,
  };
  await withPool(spec, async (pool) => {
    for (const name of names) {
      const rounds = roundsOf(name);
      let [round, interrupted] = [rounds[0], 0];
      try {
        const counts = await theatre.rehearse(pool, name, new Random(SCENE_NAMES.indexOf(name)));
        for (round of rounds) if (await theatre.cut(pool, name, round, counts)) interrupted++;
      } catch (error) {
        const heading = `MERGERFS_TEST_SEED=${SEED} MERGERFS_TEST_ROUND=${round}, ${name}: ${(error as Error).message}`;
        const report = [heading, ...theatre.story].filter(Boolean).join("\n");
        const named = FILESYSTEMS.reduce((text, fs, disk) => text.replaceAll(pool.branch(disk), fs), report);
        throw new Error(named, { cause: error instanceof assert.AssertionError ? undefined : error });
      }
      record(`${rounds.length} cuts, of which ${interrupted} came before the end`);
    }
    assert.doesNotMatch(pool.log(), /this is a bug/);
  });
}

function roundsOf(name: string): number[] {
  const roundOf = (cut: number) => cut * SCENE_NAMES.length + SCENE_NAMES.indexOf(name);
  if (!ONLY_ROUND) return Array.from({ length: CUTS_EACH }, (_, cut) => roundOf(cut));
  return Number(ONLY_ROUND) % SCENE_NAMES.length === roundOf(0) ? [Number(ONLY_ROUND)] : [];
}

describe("a power cut loses no file, link or directory, and no stale copy hides newer writes", () => {
  const names = SCENE_NAMES.filter((name) => roundsOf(name).length > 0);
  // Making the disks takes as long as a cut, so the short run does it once.
  if (FULL_SIZE) { for (const name of names) it(`in ${name}`, () => cutAll([name])); }
  else it("in renames, moves and every command", () => cutAll(names));
});
