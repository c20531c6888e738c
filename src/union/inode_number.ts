import { encodeName, hashBytes, mix } from "../../ffi/bytes.ts";
import type { Stat } from "../../ffi/stat.ts";
import type { Branch } from "../branches/branch.ts";
import { type PoolPath, SLASH } from "../branches/path.ts";
import type { Volume } from "../branches/volumes.ts";
import type { InodeCalc } from "../config/settings.ts";

/**
 * Works out the inode numbers that the pool shows. Each call leaves its result in `low` and `high`.
 *
 * Programs store these numbers, so the arithmetic is part of the format and must never change.
 */
export class InodeNumbers {
  low = 0;
  high = 0;
  readonly #raw: boolean;
  readonly #narrow: boolean;
  readonly #directoriesByPath: boolean;
  /** Whether two hard links to one file get different numbers. */
  readonly filesByPath: boolean;
  /** Differs for each way of working them out, and is no device's number. */
  readonly tag: number;
  #directoryLow = 0;
  #directoryHigh = 0;

  constructor(calc: InodeCalc) {
    this.tag = ~(hashBytes(encodeName(calc), 0, calc.length, 1) & 0xff);
    this.#raw = calc === "passthrough";
    this.#narrow = calc.endsWith("32");
    this.filesByPath = calc.startsWith("path");
    this.#directoriesByPath = this.filesByPath || calc.startsWith("hybrid");
  }

  usesPath(isDirectory: boolean): boolean {
    return isDirectory ? this.#directoriesByPath : this.filesByPath;
  }

  ofFile(branch: Branch, stat: Stat): void {
    this.ofInode(branch.volumes.of(stat), stat.inoLow, stat.inoHigh);
  }

  /** From a branch's own number. It is one to one on each of its volumes, in the 64-bit forms. */
  ofInode(volume: Volume, low: number, high: number): void {
    if (this.#raw) {
      this.low = low;
      this.high = high;
    } else {
      this.#scramble(low ^ volume.low, high ^ volume.high);
    }
  }

  ofPath(path: PoolPath, end: number = path.length): void {
    this.enter(path, end);
    this.#scramble(this.#directoryLow, this.#directoryHigh);
  }

  /** Sets the directory for {@link ofName}. */
  enter(path: PoolPath, end: number = path.length): void {
    let low = 1;
    let high = 2;
    for (let start = 0, at = 0; end > 0 && at <= end; at++) {
      if (at < end && path.bytes[at] !== SLASH) continue;
      low = hashBytes(path.bytes, start, at, low);
      high = hashBytes(path.bytes, start, at, high);
      start = at + 1;
    }
    this.#directoryLow = low;
    this.#directoryHigh = high;
  }

  /** The same as {@link ofPath} for a name in that directory, without hashing the directory again. */
  ofName(bytes: Uint8Array, start: number, end: number): void {
    this.#scramble(hashBytes(bytes, start, end, this.#directoryLow), hashBytes(bytes, start, end, this.#directoryHigh));
  }

  #scramble(low: number, high: number): void {
    low ^= mix(high);
    high ^= mix(low);
    low ^= mix(high);
    this.high = this.#narrow ? 0 : high;
    // Programs take an entry with number 0 for a deleted one.
    this.low = low === 0 && this.high === 0 ? 1 : low;
  }
}
