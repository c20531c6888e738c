/** Where the pool shows a file otherwise than its branch does. */
import { encodeName } from "../../ffi/bytes.ts";
import { S_IFLNK, S_IFMT } from "../../ffi/constants.ts";
import type { Stat } from "../../ffi/stat.ts";
import type { Branch } from "../branches/branch.ts";
import type { PoolPath } from "../branches/path.ts";
import type { Pool } from "./pool.ts";

const ANY_WRITE = 0o222;

/** Whether `symlinkify` shows this file as a symlink to its real path. */
export function isSymlinkified({ settings }: Pool, stat: Stat): boolean {
  if (!settings.symlinkify || !stat.isFile || stat.mode & ANY_WRITE) return false;
  return Date.now() / 1000 - Math.max(stat.mtime + stat.mtimeNsec / 1e9, stat.ctime + stat.ctimeNsec / 1e9) >
    settings.symlinkifyTimeout;
}

/** The path of a copy on its branch. */
export function realPath(branch: Branch, path: PoolPath): string {
  return branch.path.replace(/\/$/, "") + path;
}

/** Turns a copy's attributes into what `symlinkify` shows, if it applies. */
export function symlinkify(pool: Pool, stat: Stat, branch: Branch, path: PoolPath): void {
  if (!isSymlinkified(pool, stat)) return;
  stat.mode = S_IFLNK | 0o777;
  stat.sizeLow = encodeName(realPath(branch, path)).length;
  stat.sizeHigh = stat.blocks = 0;
}

/** The mode to show under `umask=`. */
export function shownMode({ settings }: Pool, mode: number): number {
  return settings.umask === null || (mode & S_IFMT) === S_IFLNK ? mode : (mode & S_IFMT) | (0o777 & ~settings.umask);
}
