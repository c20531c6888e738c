/** The files on one branch, each with all of its hard links. */
import type { Stat } from "../../ffi/stat.ts";
import type { Branch } from "../branches/branch.ts";
import { LinkNames } from "./link_names.ts";
import type { Selection } from "./selection.ts";
import type { Sighting } from "./sighting.ts";
import { type Walk, walk } from "./walk.ts";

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
  const partial = new LinkNames();

  function* collect(start: string): Generator<File> {
    const isSecondLook = start !== under;
    const passedOver = isSecondLook ? (): void => {} : search.passedOver;
    for (const [sighting] of walk({ ...search, passedOver, branches: [branch], under: start })) {
      const { name, stat } = sighting;
      if (stat.isDirectory || (isSecondLook && (stat.nlink === 1 || name.startsWith(`${under}/`)))) continue;
      let names = [name];
      if (stat.nlink > 1) {
        const seen = partial.count(stat);
        if (seen === 0 && isSecondLook) continue;
        if (seen + 1 < stat.nlink) {
          partial.add(stat, name);
          continue;
        }
        names = [...partial.of(stat), name];
        partial.forget(stat);
      }
      if (selection.takes(names, stat.size, [branch])) yield { branch, name: names[0], names, stat };
      if (isSecondLook && partial.isEmpty) return;
    }
  }

  yield* collect(under);
  if (!partial.isEmpty && under !== "" && !search.shallow) yield* collect("");
  for (const names of partial.rest()) {
    const stat = search.stat(branch, names[0]);
    if (stat && !stat.isDirectory && selection.takes(names, stat.size, [branch])) {
      yield { branch, name: names[0], names, stat };
    }
  }
}
