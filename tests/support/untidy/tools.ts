/**
 * The upkeep commands in the untidy model. None may change what a user sees.
 *
 * @module
 */
import assert from "node:assert/strict";
import { canRead, type Copies, firstCopies, hardLinksOf, readCopies, readView } from "../layers.ts";
import { mergerfs } from "../programs.ts";
import * as sys from "../syscalls.ts";
import { assertKept, assertOneOf, type Model, USERS } from "./model.ts";

interface Choices {
  pool: string;
  branch: string;
  directory: string;
  pick<T>(choices: T[]): T;
}

/** Each command's arguments. */
export const TOOLS: Record<string, (choices: Choices) => string[]> = {
  balance: ({ pool }) => [pool, "--range", "1"],
  drain: ({ pool, branch }) => [pool, branch],
  tier: ({ pool, branch }) => [pool, "--from", branch, "--below", "0"],
  consolidate: ({ directory, branch, pick }) => [directory, ...pick([[], ["--each"], ["--to", branch]])],
  dedup: ({ pool, pick }) => [pool, "--keep", pick(["shown", "newest", "oldest", "mostfreespace"])],
  dup: ({ pool, directory, pick }) => [pick([pool, directory]), ...pick([[], ["-c", "3"], ["-c", "1", "--prune"]])],
  fsck: ({ pool, pick }) => [pool, "--fix", pick(["shown", "shown", "newest", "oldest", "nonroot"])],
};

const placesOf = (copies: Copies) =>
  [...copies].flatMap(([path, found]) => found.map(({ layer, mode, uid }) => `${layer}${path} ${mode} ${uid}`)).sort();

/** Runs a command, which may refuse or leave files, and holds the pool to the rule. */
export async function runTool(model: Model, name: string): Promise<void> {
  const { random, site } = model;
  const pool = random.pick(site.pools);
  const branch = random.pick(site.branches).split("=")[0];
  const directory = pool + (random.pick(model.paths("directory")) ?? "");
  const args = [name, ...TOOLS[name]({ pool, branch, directory, pick: (choices) => random.pick(choices) }), "-e", "-v"];

  model.check();
  const before = readCopies(model.layers);
  const { code, stdout, stderr } = await mergerfs(args, { seconds: 120 });
  model.note(`mergerfs ${args.join(" ")}: status ${code}\n${(stdout + stderr).trimEnd().replace(/^/gm, "    ")}`);
  assert.ok(code <= 2, "The command crashed");
  assert.doesNotMatch(stderr, /this is a bug|Uncaught/);
  // A drained branch takes no new files until it is told to.
  if (name === "drain") sys.setxattr(`${pool}/.mergerfs`, "user.mergerfs.branches", site.branches.join(":"));

  const [after, was] = [readCopies(model.layers), model.expected];
  model.followLayers();
  const view = readView(site.pools[0]);
  // Told to, fsck gives a name the owner and mode of another of its copies.
  const chooses = name === "fsck" && !args.includes("shown");
  for (const path of new Set([...was.keys(), ...view.keys()])) {
    const [old, now] = [was.get(path), view.get(path)];
    assertOneOf(path, now, [old && now ? { ...now, kind: old.kind, data: old.data } : old]);
  }
  for (const path of chooses ? [] : model.paths("file", "directory")) {
    const gains = USERS.find((user) => canRead(view, user, path) && !canRead(was, user, path));
    assert.equal(gains, undefined, `User ${gains} can now read ${path}`);
  }
  assertKept(before, after);
  const [links, oldLinks] = [hardLinksOf(firstCopies(after)), hardLinksOf(firstCopies(before))];
  for (const [path, first] of links) {
    assert.equal(first, oldLinks.get(path), `${path} is one file with ${first}, and was with ${oldLinks.get(path)}`);
  }
  model.counts.tools++;
  if (String(placesOf(before)) !== String(placesOf(after))) model.counts.toolsThatActed++;
}
