/** Counts what one branch holds. */
import type { Settings } from "../config/settings.ts";
import { Pool, standAlone } from "../union/pool.ts";
import { Territory } from "./territory.ts";
import { walk } from "./walk.ts";

export interface Census {
  /** Names of anything but directories. */
  files: number;
  /** A file with several hard links counts once. */
  bytes: number;
  /** False if the time ran out, or a part could not be read. */
  complete: boolean;
}

/** No other branch of the pool is touched. */
export function census(settings: Settings, path: string, milliseconds: number): Census {
  const branches = settings.branches.filter((branch) => branch.path === path);
  const pool = new Pool({ ...settings, branches }, standAlone({ info() {}, warn() {} }));
  const deadline = performance.now() + milliseconds;
  const result = { files: 0, bytes: 0, complete: true };
  const linked = new Set<string>();
  const miss = (): void => void (result.complete = false);
  const spec = { territory: new Territory(pool), branches: pool.branches, under: "", trouble: miss, passedOver: miss };
  for (const [{ stat }] of walk(spec)) {
    if (performance.now() > deadline) return { ...result, complete: false };
    if (stat.isDirectory) continue;
    result.files++;
    const identity = `${stat.dev}:${stat.inoHigh}:${stat.inoLow}`;
    if (!linked.has(identity)) result.bytes += stat.size;
    if (stat.nlink > 1) linked.add(identity);
  }
  return result;
}
