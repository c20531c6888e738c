import { MAX_NODES } from "./layout.ts";
import type { Tables } from "./tables.ts";

const COUNT = 0;
const EXTRA_BUCKETS = 1;
const FIRST_BUCKETS = 1024;

/** An indexed record has these two words, and the index knows it by the place of the first. */
export const CHAIN = { next: 0, hash: 1 } as const;

/** A chained hash table that grows by one bucket at a time, so that no request pays for a rehash. Needs the lock. */
export class HashIndex {
  constructor(private readonly tables: Tables, private readonly header: number, private readonly buckets: number) {}

  /** The first record of the chain that would hold `hash`, or 0. */
  first(hash: number): number {
    return this.tables.words[this.#bucketOf(hash)];
  }

  insert(record: number, hash: number): void {
    const { tables } = this;
    tables.set(record + CHAIN.hash, hash);
    this.#push(record);
    tables.add(this.header + COUNT, 1);
    const size = this.#size();
    if (tables.words[this.header + COUNT] > size && size < MAX_NODES) this.#split(size);
  }

  remove(record: number): void {
    const { tables } = this;
    const words = tables.words;
    let place = this.#bucketOf(words[record + CHAIN.hash]);
    while (words[place] !== record) {
      if (words[place] === 0) throw new Error("a record is missing from its index");
      place = words[place] + CHAIN.next;
    }
    tables.set(place, words[record + CHAIN.next]);
    tables.add(this.header + COUNT, -1);
  }

  #size(): number {
    return FIRST_BUCKETS + this.tables.words[this.header + EXTRA_BUCKETS];
  }

  #bucketOf(hash: number): number {
    const size = this.#size();
    const mask = -1 >>> Math.clz32(size);
    const bucket = hash & mask;
    return this.buckets + (bucket < size ? bucket : bucket & (mask >> 1));
  }

  #push(record: number): void {
    const { tables } = this;
    const bucket = this.#bucketOf(tables.words[record + CHAIN.hash]);
    tables.set(record + CHAIN.next, tables.words[bucket]);
    tables.set(bucket, record);
  }

  /** Adds the bucket numbered `size`, and shares with it the chain that stood for both. */
  #split(size: number): void {
    const { tables } = this;
    const shared = this.buckets + (size & (-1 >>> (Math.clz32(size) + 1)));
    let record = tables.words[shared];
    tables.set(shared, 0);
    tables.add(this.header + EXTRA_BUCKETS, 1);
    while (record !== 0) {
      const next = tables.words[record + CHAIN.next];
      this.#push(record);
      record = next;
    }
  }
}
