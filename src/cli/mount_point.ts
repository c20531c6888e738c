import { absolutePath, locate } from "../branches/locate.ts";
import { quote } from "../config/error.ts";
import { mountedPools } from "../daemon/mount_table.ts";

/** A place to mount on. */
export interface MountPoint {
  /** Absolute, with symlinks followed. */
  path: string;
  /** A pool is mounted there already, though perhaps a dead one. */
  hasPool: boolean;
  /** Why nothing can be mounted there. */
  problem?: string;
}

/** Looks at a mount point, but not into a pool that is on it: the one being replaced may be hung. */
export function examineMountPoint(written: string): MountPoint {
  const absolute = absolutePath(written);
  const pools = mountedPools().map(({ mountpoint }) => mountpoint);
  if (pools.includes(absolute)) return { path: absolute, hasPool: true };
  const { real: path, kind } = locate(absolute);
  const hasPool = pools.includes(path);
  if (hasPool || kind === "directory") return { path, hasPool };
  const fault = kind === "other" ? "is not a directory" : "does not exist or cannot be reached: make it with mkdir";
  return { path, hasPool, problem: `the mount point ${quote(written)} ${fault}` };
}
