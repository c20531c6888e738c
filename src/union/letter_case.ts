/** On a branch that ignores letter case, such as exFAT, `a` and `A` are two ways to one name. */
import { failed } from "../../ffi/errno.ts";
import { type Copy, copyOn } from "./copy.ts";
import { namesIn } from "./entries.ts";
import { locateDirectory } from "./locate.ts";
import type { Pool } from "./pool.ts";
import type { Renaming } from "./rename.ts";

/** The targets of a rename, less those that are only its source in other letters. */
export function realTargets(pool: Pool, { from, sources, to, targets }: Renaming): Copy[] {
  if (targets.length === 0 || from.length !== to.length) return targets;
  const paths = [String(from), String(to)];
  if (paths[0].toLowerCase() !== paths[1].toLowerCase()) return targets;
  const names = paths.map((path) => path.slice(path.lastIndexOf("/") + 1));
  if (paths[0].slice(0, -names[0].length) !== paths[1].slice(0, -names[1].length)) return targets;
  return targets.filter(({ branch }) => {
    const parent = copyOn(sources, branch) && locateDirectory(pool, branch, to, to.parentEnd());
    const listed = parent && !failed(parent) && namesIn(parent);
    return !Array.isArray(listed) || names.every((name) => listed.includes(name));
  });
}
