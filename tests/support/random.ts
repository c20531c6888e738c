/**
 * Random choices that a seed repeats.
 *
 * @module
 */

/** `MERGERFS_TEST_SEED` varies the input of the seeded tests. */
export const SEED: number = Number(Deno.env.get("MERGERFS_TEST_SEED") ?? 1);

/** `MERGERFS_TEST_OPTIONS` are mounted with after a seeded test's own, and so override them. */
export const EXTRA_OPTIONS: string[] = (Deno.env.get("MERGERFS_TEST_OPTIONS") ?? "").split(",").filter(Boolean);

/** One series of choices. */
export class Random {
  #state: number;

  /** Each `series` under one seed is independent of the others, so that it can be run alone. */
  constructor(series: number) {
    this.#state = scramble(scramble(SEED) + series);
  }

  /** A whole number from 0 up to, and without, `limit`. */
  below(limit: number): number {
    this.#state = this.#state + 0x9e3779b9 | 0;
    return scramble(this.#state) % limit;
  }

  oneIn(times: number): boolean {
    return this.below(times) === 0;
  }

  /** Undefined if there is nothing to pick. */
  pick<T>(choices: readonly T[]): T {
    return choices[this.below(choices.length || 1)];
  }

  shuffled<T>(items: readonly T[]): T[] {
    const left = [...items];
    return items.map(() => left.splice(this.below(left.length), 1)[0]);
  }
}

function scramble(value: number): number {
  value = Math.imul(value ^ value >>> 16, 0x85ebca6b);
  value = Math.imul(value ^ value >>> 13, 0xc2b2ae35);
  return (value ^ value >>> 16) >>> 0;
}
