/** The files on one branch, each with all of its hard links. */
import type { Stat } from "../../ffi/stat.ts";
import type { Branch } from "../branches/branch.ts";
import type { Selection } from "./selection.ts";
import { type Sighting, type Walk, walk } from "./walk.ts";

/** One inode. It has fewer `names` than links if the others are out of the walk's reach. */
export interface File extends Sighting {
  readonly names: readonly string[];
}

export interface Search extends Omit<Walk, "branches"> {
  readonly selection: Selection;
  /** The attributes of a name, or null if it is gone. */
  stat(branch: Branch, name: string): Stat | null;
}

export function withOneName(sighting: Sighting): File {
  return { branch: sighting.branch, name: sighting.name, stat: sighting.stat, names: [sighting.name] };
}

/** All but directories. Only the names of files whose other links are yet to come are kept in memory. */
export function* filesOn(branch: Branch, search: Search): Generator<File> {
  const { under, selection } = search;
  /** By inode, the names so far with NUL between them: arrays would double what a million links take. */
  const partial = new Map<string, string>();

  function* collect(start: string): Generator<File> {
    const isSecondLook = start !== under;
    for (const [sighting] of walk({ ...search, branches: [branch], under: start })) {
      const { name, stat } = sighting;
      if (stat.isDirectory || (isSecondLook && (stat.nlink === 1 || name.startsWith(`${under}/`)))) continue;
      let names = [name];
      if (stat.nlink > 1) {
        const inode = [stat.dev, stat.inoHigh, stat.inoLow].join();
        const earlier = partial.get(inode);
        if (earlier !== undefined) names = [...earlier.split("\0"), name];
        else if (isSecondLook) continue;
        if (names.length < stat.nlink) {
          partial.set(inode, names.join("\0"));
          continue;
        }
        partial.delete(inode);
      }
      if (selection.takes(names, stat.size)) yield { branch, name: names[0], names, stat };
      if (isSecondLook && partial.size === 0) return;
    }
  }

  yield* collect(under);
  if (partial.size > 0 && under !== "" && !search.shallow) yield* collect("");
  for (const joined of partial.values()) {
    const names = joined.split("\0");
    const stat = search.stat(branch, names[0]);
    if (stat && !stat.isDirectory && selection.takes(names, stat.size)) yield { branch, name: names[0], names, stat };
  }
}
