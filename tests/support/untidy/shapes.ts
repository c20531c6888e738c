/**
 * The ways in which the untidy model joins two disks. A third, plain one comes before or after them.
 *
 * @module
 */
import { bindMount } from "../disks.ts";
import { mountFilesystem } from "../filesystems.ts";
import { INNER_BRANCH } from "../layers.ts";
import type { Random } from "../random.ts";

/** What a shape is built from. `spare` is a path that does not exist yet. */
export interface Parts {
  a: string;
  b: string;
  spare: string;
  random: Random;
  /** Mounts a further pool, and returns its mount point. */
  mountPool(branches: string[]): Promise<string>;
}

/** The branches to mount. Where one is a pool, `layers` has the directories behind them, in the order of search. */
export interface Shape {
  branches: string[];
  layers?: string[];
  /** A second pool is mounted on the same branches, and takes half of the operations. */
  twice?: boolean;
}

export const SHAPES: Record<string, (parts: Parts) => Shape | Promise<Shape>> = {
  "separate disks": ({ a, b }) => ({ branches: [a, b] }),

  "a branch bound twice": ({ a, b, spare, random }) => {
    bindMount(a, spare);
    return { branches: random.shuffled([a, spare, b]) };
  },

  "a directory bound into another branch": ({ a, b, random }) => {
    Deno.mkdirSync(`${b}/a`);
    bindMount(`${b}/a`, `${a}/a`);
    return { branches: random.shuffled([a, b]) };
  },

  "a symlinked branch": ({ a, b, spare, random }) => {
    Deno.symlinkSync(a, spare);
    return { branches: random.shuffled([a, spare, b]) };
  },

  "a branch inside a branch": ({ a, b, random }) => {
    const inner = `${a}/${INNER_BRANCH}`;
    if (random.oneIn(2)) bindMount(b, inner);
    else Deno.mkdirSync(inner);
    return { branches: random.shuffled([a, inner]) };
  },

  "another pool as a branch": async ({ a, b, random, mountPool }) => {
    const inner = await mountPool([a, b]);
    const branches = random.shuffled([inner, random.pick([a, b])]);
    return { branches, layers: [...new Set(branches.flatMap((branch) => branch === inner ? [a, b] : branch))] };
  },

  "two pools on the same disks": ({ a, b }) => ({ branches: [a, b], twice: true }),

  "nested mounts": async ({ a, b, random }) => {
    await mountFilesystem(`${a}/a`, { size: "512K" });
    await mountFilesystem(`${random.pick([a, b])}/b`, { size: "512K" });
    return { branches: [a, b] };
  },
};
