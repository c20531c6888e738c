/** Changing the branch list of a running pool. */

import { parseBranches } from "../config/branch_list.ts";
import { ConfigError, quote } from "../config/error.ts";
import type { BranchSpec } from "../config/settings.ts";
import { findBranches, type Warn } from "./expand.ts";
import { expandBraces, matchesGlob } from "./glob.ts";
import { absolutePath } from "./locate.ts";

function parseAbsolute(list: string): BranchSpec[] {
  const specs = parseBranches(list);
  if (specs.length === 0) throw new ConfigError("no branch is named: write the path of at least one");
  const relative = specs.find(({ path }) => expandBraces(path).some((choice) => !choice.startsWith("/")));
  if (relative) {
    throw new ConfigError(`branch ${quote(relative.path)} is relative: a running pool needs a path that starts with /`);
  }
  return specs;
}

function add(current: BranchSpec[], list: string, first: boolean, mountpoint: string, warn: Warn): BranchSpec[] {
  const serving = new Set(current.map(({ path }) => path));
  // Adding "/mnt/disk*" again picks up a new disk and leaves the others as they are. Naming a branch moves it.
  const added = findBranches(parseAbsolute(list), mountpoint, warn, serving)
    .filter(({ real, matched }) => !(matched && serving.has(real)));
  const kept = current.filter(({ path }) => !added.some(({ real }) => real === path));
  const specs = added.map(({ spec }) => spec);
  return first ? [...specs, ...kept] : [...kept, ...specs];
}

function remove(current: BranchSpec[], list: string, warn: Warn): BranchSpec[] {
  const removed = parseBranches(list).flatMap(({ path: written }) => {
    // A pattern such as "*disk3" is compared with whole paths, so it need not start with a slash.
    if (!/^[/*{]/.test(written)) parseAbsolute(written);
    const tidy = written.startsWith("/") ? absolutePath(written) : written;
    const exact = current.filter(({ path }) => path === tidy);
    if (exact.length > 0) return exact;
    const patterns = expandBraces(tidy);
    const matches = current.filter(({ path }) => patterns.some((pattern) => matchesGlob(pattern, path)));
    if (matches.length === 0) warn(`no branch matches ${quote(written)}, so none is removed`);
    return matches;
  });
  return current.filter((branch) => !removed.includes(branch));
}

function edited(current: BranchSpec[], expression: string, mountpoint: string, warn: Warn): BranchSpec[] {
  if (expression === "-<") return current.slice(1);
  if (expression === "->") return current.slice(0, -1);
  const [operator] = /^(\+[<>]?|[-=]|)/.exec(expression)!;
  const list = expression.slice(operator.length);
  if (operator === "-") return remove(current, list, warn);
  if (operator.startsWith("+")) return add(current, list, operator === "+<", mountpoint, warn);
  const serving = new Set(current.map(({ path }) => path));
  return findBranches(parseAbsolute(list), mountpoint, warn, serving).map(({ spec }) => spec);
}

/**
 * The list after `expression`: `+<LIST` puts first, `+>LIST` and `+LIST` put last, `-LIST` removes by glob, `-<` and
 * `->` remove the first and the last, and `=LIST` or a plain list replaces all. No branch in `current` is touched,
 * since the one being removed may be hung. Throws a `ConfigError`.
 */
export function editBranches(current: BranchSpec[], expression: string, mountpoint: string, warn: Warn): BranchSpec[] {
  // Shell scripts leave a newline at the end of a value, and C programs a NUL.
  const branches = edited(current, expression.replace(/\r?\n$|\0$/, ""), mountpoint, warn);
  if (branches.length === 0) throw new ConfigError("that would leave the pool with no branch: add another one first");
  return branches;
}
