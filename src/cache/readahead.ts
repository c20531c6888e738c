/** The `readahead` option, which the kernel takes through /sys. */
import { failed } from "../../ffi/errno.ts";
import { writeText } from "../../ffi/io.ts";
import { describeErrno } from "../../ffi/libc.ts";
import type { Warn } from "../branches/expand.ts";
import { rereadMounts } from "../branches/mounts.ts";
import type { Settings } from "../config/settings.ts";

/** Sets it on a mounted pool and on its branches. 0 leaves them as they are. */
export function setReadahead({ readaheadKiB, branches, mountpoint }: Settings, warn: Warn): void {
  if (readaheadKiB === 0) return;
  const set = (place: string): number => writeText(`${place}/read_ahead_kb`, String(readaheadKiB));
  const mounts = rereadMounts();
  const pool = mounts.holding(mountpoint);
  // A pool that has been detached must not tune the filesystem that it was on.
  const status = pool?.point === mountpoint ? set(`/sys/class/bdi/${pool.disk}`) : 0;
  if (failed(status)) warn(`readahead cannot be set (${describeErrno(status)}): it needs root, and /sys`);
  for (const { path } of branches) {
    // A partition has the setting of its disk, and a filesystem in memory has none.
    const device = mounts.holding(mounts.resolve(path))?.disk;
    if (device && failed(set(`/sys/class/bdi/${device}`))) set(`/sys/dev/block/${device}/../bdi`);
  }
}
