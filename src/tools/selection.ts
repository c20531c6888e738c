/** Which files a command may touch. */
import { expandBraces, matchesGlob } from "../branches/glob.ts";
import { parentOf } from "../branches/path.ts";
import type { Settings } from "../config/settings.ts";
import { type Walk, walk } from "./walk.ts";

export interface Criteria {
  /** A file must match one pattern of each list that is not empty. */
  readonly include?: readonly (readonly string[])[];
  readonly exclude?: readonly string[];
  /** Those of the patterns that are tried on the whole path even if they have no slash. */
  readonly forPaths?: readonly string[];
  readonly minSize?: number;
  readonly maxSize?: number;
}

/** A path in a pattern may start with any of these. */
type Places = Pick<Settings, "mountpoint" | "branches">;

/** A pattern as it was written, and its test of a name on the branch at a path. */
interface Pattern {
  readonly written: string;
  matches(name: string, branch: string): boolean;
}

export class Selection {
  readonly #include: Pattern[][];
  readonly #exclude: Pattern[];

  constructor(places: Places, private readonly criteria: Criteria = {}) {
    const { include = [], exclude = [], forPaths = [] } = criteria;
    const compile = (written: string): Pattern => patternOf(written, places, forPaths.includes(written));
    this.#include = include.filter((list) => list.length > 0).map((list) => list.map(compile));
    this.#exclude = exclude.map(compile);
  }

  /** Whether it takes everything. */
  get isWhole(): boolean {
    return this.#include.length + this.#exclude.length === 0 && !this.criteria.minSize && !this.criteria.maxSize;
  }

  /** Whether it takes a file that is on `branches`. One of its names or copies is enough to include or exclude all. */
  takes(names: readonly string[], size: number, branches: readonly { path: string }[]): boolean {
    const { minSize = 0, maxSize = Infinity } = this.criteria;
    if (size < minSize || size > maxSize || this.excludes(names, branches)) return false;
    return this.#include.every((list) => matchesAny(list, names, branches));
  }

  excludes(names: readonly string[], branches: readonly { path: string }[]): boolean {
    return matchesAny(this.#exclude, names, branches);
  }

  /** The patterns that match nothing in a tree. It is walked only until each has matched. */
  unmatched(tree: Pick<Walk, "territory" | "branches" | "under">): string[] {
    let rest = [...this.#include.flat(), ...this.#exclude];
    if (rest.length === 0) return [];
    const see = ({ path }: { path: string }, name: string): void => {
      rest = rest.filter((pattern) => !pattern.matches(name, path));
    };
    for (const copies of walk({ ...tree, trouble: see, passedOver: see })) {
      for (const { branch, name } of copies) see(branch, name);
      if (rest.length === 0) break;
    }
    return rest.map(({ written }) => written);
  }
}

function matchesAny(patterns: Pattern[], names: readonly string[], branches: readonly { path: string }[]): boolean {
  return patterns.some(({ matches }) => names.some((name) => branches.some(({ path }) => matches(name, path))));
}

/** A pattern with a slash is for the path, and any other for the last name. What matches a directory covers its tree. */
function patternOf(written: string, { mountpoint, branches }: Places, isForPaths: boolean): Pattern {
  // To fnmatch, which mergerfs's tools go by, braces are ordinary characters.
  const globs = [...new Set([written, ...expandBraces(written)])].map((glob) => glob.replace(/(?<=.)\/+$/, ""))
    .flatMap((glob) => [
      glob,
      ...branches.filter(({ path }) => glob.startsWith(`${path}/`) && glob !== `${path}/*`)
        .map(({ path }) => glob.slice(path.length)),
    ]);
  const itself = (name: string, branch: string): boolean =>
    globs.some((glob) =>
      glob.includes("/")
        ? [name, name.slice(1), mountpoint + name, branch + name].some((path) => matchesGlob(glob, path))
        : matchesGlob(glob, name.slice(name.lastIndexOf("/") + 1)) || (isForPaths && matchesGlob(glob, branch + name))
    );
  const last = new Map<string, { directory: string; covered: boolean }>();
  function matches(name: string, branch: string): boolean {
    const directory = parentOf(name);
    if (last.get(branch)?.directory !== directory) {
      let covered = globs.includes(branch);
      for (let above = directory; above !== "" && !covered; above = parentOf(above)) covered = itself(above, branch);
      last.set(branch, { directory, covered });
    }
    return last.get(branch)!.covered || itself(name, branch);
  }
  return { written, matches };
}
