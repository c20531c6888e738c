/** The flags of an open file's inode, and of its mount. */
import { allocate } from "./bytes.ts";
import { FS_IOC_GETFLAGS } from "./constants.ts";
import type { Fd } from "./descriptor.ts";
import { ioctl } from "./files.ts";
import { libc } from "./libc.ts";
import { statfs } from "./stat.ts";

export const ST_NOATIME = 1024;

const scratch = allocate(statfs.sizeof);
const words = new Int32Array(scratch.buffer);

/** What `lsattr` shows, or 0 where the filesystem has no such flags. */
export function inodeFlagsOf(fd: Fd): number {
  return ioctl(fd, FS_IOC_GETFLAGS, scratch) < 0 ? 0 : words[0];
}

export function isOnNoatimeMount(fd: Fd): boolean {
  return libc.fstatfs(fd, scratch) === 0 && (words[statfs.f_flags >> 2] & ST_NOATIME) !== 0;
}
