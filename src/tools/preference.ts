/** Ways to choose one among the copies of a name. */
import { failed } from "../../ffi/errno.ts";
import type { Pool } from "../union/pool.ts";
import { shownOn } from "./copies.ts";
import type { Sighting } from "./sighting.ts";

/** The copy to keep or to go by, or none to leave them all alone. */
export type Chooser = (copies: readonly Sighting[], pool: Pool) => Sighting | undefined;

type Measure = (copy: Sighting) => number;

const modified: Measure = ({ stat }) => stat.mtime + stat.mtimeNsec / 1e9;

/** The greatest is preferred. */
const MEASURES: Record<string, Measure> = {
  shown: () => 0,
  newest: modified,
  oldest: (copy) => -modified(copy),
  largest: ({ stat }) => stat.size,
  smallest: ({ stat }) => -stat.size,
  nonroot: (copy) => copy.stat.uid === 0 ? -Infinity : modified(copy),
  mostfreespace: ({ branch }) => {
    const space = branch.space();
    return failed(space) ? 0 : space.available;
  },
};

/** A tie goes to the copy that the pool shows; if `strict`, a tie of all the copies goes to none. */
export function preferring(name: string, strict = false): Chooser {
  return (copies, pool) => {
    const values = copies.map(MEASURES[name]);
    const greatest = Math.max(...values);
    const best = copies.filter((_, index) => values[index] === greatest);
    if (strict && name !== "shown" && best.length === copies.length) return undefined;
    const shown = best.length > 1 ? shownOn(pool, copies[0].name) : undefined;
    return best.find(({ branch }) => branch === shown) ?? best[0];
  };
}
