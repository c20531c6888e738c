import type { Tables } from "./tables.ts";

const FIRST_FREE = 0;
const HIGHEST = 1;
const LIVE = 2;

/** Every record starts with these. */
export const RECORD = {
  /** IN_USE, or else the next free record. */
  state: 0,
  /** Changes each time the record is given out. */
  generation: 1,
} as const;
const IN_USE = -1;
const OWN_FIELDS = 2;

/** An array of records of one size, numbered from 1, whose freed members are reused first. Needs the lock. */
export class Records {
  constructor(
    private readonly tables: Tables,
    private readonly header: number,
    private readonly base: number,
    private readonly size: number,
    private readonly limit: number,
  ) {}

  get count(): number {
    return this.tables.words[this.header + LIVE];
  }

  get highest(): number {
    return this.tables.words[this.header + HIGHEST];
  }

  has(id: number): boolean {
    return id > 0 && id <= this.highest && this.tables.words[this.base + id * this.size] === IN_USE;
  }

  /** A record of zeros, or 0 if there is no room. It must not follow a `free` in the same change. */
  allocate(): number {
    const { tables, header } = this;
    const words = tables.words;
    let id = words[header + FIRST_FREE];
    if (id !== 0) tables.set(header + FIRST_FREE, words[this.base + id * this.size]);
    else if (this.highest + 1 < this.limit) tables.set(header + HIGHEST, id = this.highest + 1);
    else return 0;
    const at = this.base + id * this.size;
    tables.set(at + RECORD.state, IN_USE);
    tables.add(header + LIVE, 1);
    words[at + RECORD.generation]++;
    for (let field = OWN_FIELDS; field < this.size; field++) words[at + field] = 0;
    return id;
  }

  free(id: number): void {
    const { tables, header } = this;
    tables.set(this.base + id * this.size + RECORD.state, tables.words[header + FIRST_FREE]);
    tables.set(header + FIRST_FREE, id);
    tables.add(header + LIVE, -1);
  }
}
