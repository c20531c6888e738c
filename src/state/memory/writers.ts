/** When each file was last open for writing. A write through a mapping need not show in its mtime. */
import { WRITER_BUCKETS, WRITERS } from "./layout.ts";
import type { Tables } from "./tables.ts";

const views = new WeakMap<Tables, Float64Array>();

function timesOf(tables: Tables): Float64Array {
  let times = views.get(tables);
  if (!times) views.set(tables, times = new Float64Array(tables.memory, WRITERS * 4, WRITER_BUCKETS));
  return times;
}

export function noteWriter(tables: Tables, key: number): void {
  timesOf(tables)[key & (WRITER_BUCKETS - 1)] = Date.now();
}

/** In milliseconds since 1970. Files share these, so it may be later than the truth. */
export function lastWriter(tables: Tables, key: number): number {
  return timesOf(tables)[key & (WRITER_BUCKETS - 1)];
}
