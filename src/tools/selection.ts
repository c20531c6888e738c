/** Which files a command may touch. */
import { expandBraces, matchesGlob } from "../branches/glob.ts";
import type { Settings } from "../config/settings.ts";
import { parentOf } from "./walk.ts";

export interface Criteria {
  /** A file must match one pattern of each list that is not empty. */
  readonly include?: readonly (readonly string[])[];
  readonly exclude?: readonly string[];
  readonly minSize?: number;
  readonly maxSize?: number;
}

/** A path in a pattern may start with any of these. */
type Places = Pick<Settings, "mountpoint" | "branches">;

type Test = (name: string) => boolean;

export class Selection {
  readonly #include: Test[];
  readonly #exclude: Test | null;

  constructor(places: Places, private readonly criteria: Criteria = {}) {
    const { include = [], exclude = [] } = criteria;
    this.#include = include.filter((list) => list.length > 0).map((list) => matcher(list, places));
    this.#exclude = exclude.length > 0 ? matcher(exclude, places) : null;
  }

  /** Whether it takes everything. */
  get isWhole(): boolean {
    return this.#include.length === 0 && !this.#exclude && !this.criteria.minSize && !this.criteria.maxSize;
  }

  /** Hard links go together: one name is enough to include them all, or to exclude them. */
  takes(names: readonly string[], size: number): boolean {
    const { minSize = 0, maxSize = Infinity } = this.criteria;
    if (size < minSize || size > maxSize || (this.#exclude && names.some(this.#exclude))) return false;
    return this.#include.every((test) => names.some(test));
  }
}

/** A pattern with a slash is for the path, and any other for the last name. What matches a directory covers its tree. */
function matcher(written: readonly string[], { mountpoint, branches }: Places): Test {
  const patterns = written.flatMap(expandBraces).map((pattern) => pattern.replace(/(?<=.)\/+$/, "")).flatMap((
    pattern,
  ) => [
    pattern,
    ...branches.filter(({ path }) => pattern.startsWith(`${path}/`)).map(({ path }) => pattern.slice(path.length)),
  ]);
  const itself: Test = (name) =>
    patterns.some((pattern) =>
      pattern.includes("/")
        ? [name, name.slice(1), mountpoint + name].some((path) => matchesGlob(pattern, path))
        : matchesGlob(pattern, name.slice(name.lastIndexOf("/") + 1))
    );
  let [directory, covered] = ["", false];
  return (name) => {
    if (parentOf(name) !== directory) {
      directory = parentOf(name);
      covered = false;
      for (let above = directory; above !== "" && !covered; above = parentOf(above)) covered = itself(above);
    }
    return covered || itself(name);
  };
}
