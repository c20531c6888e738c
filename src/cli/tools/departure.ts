/** What `branch remove` says of the data that leaves a pool with a branch. */
import type { Settings } from "../../config/settings.ts";
import { census } from "../../tools/census.ts";
import { type BranchState, ownSpace, type PoolState } from "./pool_state.ts";
import { count, printable, shellWord, size } from "./text.ts";

/** Nobody should wait for a count of a full disk, whose used space says as much. */
const COUNT_MILLISECONDS = 2000;

/** How much a branch holds, in words. Null if it has no file. Only a branch that has just answered is looked at. */
function holdings(state: BranchState, settings: Settings): string | null {
  const space = ownSpace(state);
  if (!space) return `its files, which cannot be counted (${state.error ?? "disk not mounted"})`;
  const { files, bytes, complete } = census(settings, state.path, COUNT_MILLISECONDS);
  if (complete) return files === 0 ? null : `${size(bytes)} in ${count(files, "file")}`;
  return `at least ${size(bytes)} in ${count(files, "file")} (its disk has ${size(space.used)} in use)`;
}

/** `state` is the pool's while it has the branch. */
export function departureLines(state: PoolState, settings: Settings, path: string, isDone: boolean): string[] {
  const branch = state.branches.find((each) => each.path === path)!;
  const start = `${isDone ? "Removed" : "Would remove"} ${printable(path)}`;
  const held = holdings(branch, settings);
  if (held === null) return [`${start}, which holds no file.`];
  const leaving = `${start}, and with it ${held}. Nothing is deleted: the files stay on the branch.`;
  if (!ownSpace(branch)) return [leaving];
  const operands = `${shellWord(state.mountpoint)} ${shellWord(path)}`;
  return [
    leaving,
    isDone
      ? `To keep them in the pool, add the branch again: mergerfs branch add ${operands}`
      : "To keep them in the pool, drain the branch first.",
    `${isDone ? "Then move" : "This moves"} them to the other branches: mergerfs drain ${operands} -e`,
  ];
}
