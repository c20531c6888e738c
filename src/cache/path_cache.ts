import { hashBytes } from "../../ffi/bytes.ts";
import type { PoolPath } from "../branches/path.ts";

const SLOTS = 4096;
export const UNKNOWN = -1;

/**
 * A worker's short memory of one number for each path, of fixed size and with no allocation.
 *
 * Paths are told apart by 64 bits of a hash with a secret seed, so nobody can choose two that collide.
 */
export class PathCache {
  readonly #seeds = crypto.getRandomValues(new Int32Array(2));
  readonly #keys = new Int32Array(SLOTS * 2);
  readonly #values = new Int32Array(SLOTS);
  readonly #storedAt = new Float64Array(SLOTS);
  readonly #milliseconds: number;

  constructor(seconds: number) {
    this.#milliseconds = seconds * 1000;
  }

  /** The value for the path up to `end`, or UNKNOWN. It counts only under the same `tag`. */
  get(path: PoolPath, end: number, tag: number): number {
    const low = hashBytes(path.bytes, 0, end, this.#seeds[0] ^ tag);
    const slot = low & (SLOTS - 1);
    if (this.#keys[slot * 2] !== low || Math.abs(Date.now() - this.#storedAt[slot]) >= this.#milliseconds) {
      return UNKNOWN;
    }
    return this.#keys[slot * 2 + 1] === hashBytes(path.bytes, 0, end, this.#seeds[1] ^ tag)
      ? this.#values[slot]
      : UNKNOWN;
  }

  set(path: PoolPath, end: number, tag: number, value: number): void {
    const low = hashBytes(path.bytes, 0, end, this.#seeds[0] ^ tag);
    const slot = low & (SLOTS - 1);
    this.#keys[slot * 2] = low;
    this.#keys[slot * 2 + 1] = hashBytes(path.bytes, 0, end, this.#seeds[1] ^ tag);
    this.#values[slot] = value;
    this.#storedAt[slot] = Date.now();
  }
}
