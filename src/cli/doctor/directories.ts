/** Directories whose copies differ in owner or mode, which gives "Permission denied" for some files and not others. */
import { isWithin } from "../../branches/locate.ts";
import { currentMounts } from "../../branches/mounts.ts";
import { count, printable, shellWord } from "../tools/text.ts";
import { type Finding, note, problem } from "./finding.ts";

/** The search goes from the top down, where a difference does the most harm, and leaves the rest to `fsck`. */
const SEARCH_MILLISECONDS = 10_000;
const MOST_SHOWN = 3;
const PERMISSION_BITS = 0o7777;

/** A directory of the pool, and the branches that have it. */
interface Directory {
  readonly name: string;
  readonly branches: readonly string[];
}

interface Survey {
  /** For each directory that differs, a description of each copy. */
  readonly differing: Map<string, string[]>;
  /** Why some directories were not compared. */
  gap?: "time" | "permission" | "error";
}

function survey(roots: readonly string[]): Survey {
  const result: Survey = { differing: new Map() };
  const deadline = performance.now() + SEARCH_MILLISECONDS;
  const table = currentMounts();
  // What is mounted inside a branch has not said that it answers.
  const mounted = roots.flatMap((root) => {
    const real = table.resolve(root);
    return table.beneath(real).map(({ point }) => root + point.slice(real.length));
  });
  const queue: Directory[] = [{ name: "", branches: roots }];
  for (const { name, branches } of queue) {
    if (performance.now() > deadline) return { ...result, gap: "time" };
    const copies: { branch: string; access: string }[] = [];
    const below: Directory[] = [];
    for (const branch of branches.filter((branch) => !mounted.some((point) => isWithin(branch + name, point)))) {
      try {
        const { uid, gid, mode } = Deno.statSync(branch + name);
        copies.push({ branch, access: `${uid}:${gid} ${(mode! & PERMISSION_BITS).toString(8).padStart(4, "0")}` });
        for (const entry of Deno.readDirSync(branch + name)) {
          const isOwn = entry.name.startsWith(".mergerfs.") || (name === "" && entry.name === "lost+found");
          if (entry.isDirectory && !isOwn) below.push({ name: `${name}/${entry.name}`, branches: [branch] });
        }
      } catch (error) {
        result.gap = error instanceof Deno.errors.PermissionDenied ? "permission" : "error";
      }
    }
    if (copies.some(({ access }) => access !== copies[0].access)) {
      result.differing.set(name, copies.map(({ branch, access }) => `${access} on ${printable(branch)}`));
    }
    for (const [name, found] of Map.groupBy(below, (each) => each.name)) {
      if (found.length > 1) queue.push({ name, branches: found.flatMap((each) => each.branches) });
    }
  }
  return result;
}

/** `branches` are the paths of those that answer. */
export function directoryFindings(mountpoint: string, branches: readonly string[]): Finding[] {
  if (branches.length < 2) return [];
  const { differing, gap } = survey(branches);
  const pool = shellWord(mountpoint);
  const findings: Finding[] = [];
  const roots = differing.get("");
  if (roots) {
    findings.push(problem(
      `The branches' top directories differ in owner or mode: ${roots.join(", ")}.`,
      `Run chown and chmod on ${printable(mountpoint)} itself, which changes them all.`,
    ));
  }
  const inner = [...differing].filter(([name]) => name !== "");
  if (inner.length > 0) {
    const shown = inner.slice(0, MOST_SHOWN).map(([name, copies]) => `${printable(name)} is ${copies.join(", ")}`);
    findings.push(problem(
      `The copies of ${count(inner.length, "directory", "directories")} differ in owner or mode: ${shown.join("; ")}.`,
      `To see them all, and how to repair each: sudo mergerfs fsck ${pool}`,
    ));
  }
  if (gap === "permission") findings.push(note("Some directories could not be read.", "Run this with sudo."));
  else if (gap) findings.push(note("Not every directory was compared.", `For the rest: sudo mergerfs fsck ${pool}`));
  return findings;
}
