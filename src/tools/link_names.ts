/** The names seen so far of files that have more hard links to come. */
import { decodeName, encodeName } from "../../ffi/bytes.ts";
import type { Stat } from "../../ffi/stat.ts";

const CHUNK = 1 << 20;
/** A record is the place of the file's record before, the name's length, how many names that makes, and the name. */
const HEADER = 12;
const NONE = -1;

/**
 * A library that is linked to its downloads has half its names here at once. As strings they would take several times
 * the memory, so they are packed in chunks of bytes, which are kept until the walk ends.
 */
export class LinkNames {
  /** The place of each file's last record, by its device and the high half of its inode number, then by the low half. */
  readonly #last = new Map<string, Map<number, number>>();
  readonly #chunks: DataView<ArrayBuffer>[] = [];
  #used = CHUNK;

  get isEmpty(): boolean {
    return this.#last.values().every(({ size }) => size === 0);
  }

  /** How many names have been noted for a file. */
  count(stat: Stat): number {
    const place = this.#inodes(stat).get(stat.inoLow);
    return place === undefined ? 0 : this.#chunks[Math.floor(place * 4 / CHUNK)].getInt32(place * 4 % CHUNK + 8);
  }

  of(stat: Stat): string[] {
    return this.#read(this.#inodes(stat).get(stat.inoLow) ?? NONE);
  }

  add(stat: Stat, name: string): void {
    const bytes = encodeName(name);
    if (this.#used + HEADER + bytes.length > CHUNK) {
      this.#chunks.push(new DataView(new ArrayBuffer(Math.max(CHUNK, HEADER + bytes.length))));
      this.#used = 0;
    }
    const [chunk, inodes] = [this.#chunks.at(-1)!, this.#inodes(stat)];
    // In units of 4 bytes, so that 8 GiB of names have places that are small integers.
    const place = ((this.#chunks.length - 1) * CHUNK + this.#used) / 4;
    chunk.setInt32(this.#used, inodes.get(stat.inoLow) ?? NONE);
    chunk.setInt32(this.#used + 4, bytes.length);
    chunk.setInt32(this.#used + 8, this.count(stat) + 1);
    new Uint8Array(chunk.buffer).set(bytes, this.#used + HEADER);
    inodes.set(stat.inoLow, place | 0);
    this.#used += HEADER + Math.ceil(bytes.length / 4) * 4;
  }

  forget(stat: Stat): void {
    this.#inodes(stat).delete(stat.inoLow);
  }

  /** The names of each file that has not been forgotten. */
  *rest(): Generator<string[]> {
    for (const inodes of this.#last.values()) for (const place of inodes.values()) yield this.#read(place);
  }

  #inodes({ dev, inoHigh }: Stat): Map<number, number> {
    const key = `${dev}:${inoHigh}`;
    if (!this.#last.has(key)) this.#last.set(key, new Map());
    return this.#last.get(key)!;
  }

  #read(place: number): string[] {
    const names: string[] = [];
    while (place !== NONE) {
      const [chunk, at] = [this.#chunks[Math.floor(place * 4 / CHUNK)], place * 4 % CHUNK];
      names.push(decodeName(new Uint8Array(chunk.buffer, at + HEADER, chunk.getInt32(at + 4))));
      place = chunk.getInt32(at);
    }
    return names.reverse();
  }
}
