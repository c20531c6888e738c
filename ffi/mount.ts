/** mount(2) and umount2(2). */
import { cString } from "./bytes.ts";
import type { Status } from "./errno.ts";
import { checked, errno, libc } from "./libc.ts";

export const MS_RDONLY = 1;
export const MS_NOSUID = 2;
export const MS_NODEV = 4;
export const MS_NOEXEC = 8;
export const MS_SYNCHRONOUS = 16;
export const MS_REMOUNT = 32;
export const MS_DIRSYNC = 128;
export const MS_NOSYMFOLLOW = 256;
export const MS_NOATIME = 1024;
export const MS_NODIRATIME = 2048;
export const MS_RELATIME = 1 << 21;
export const MS_STRICTATIME = 1 << 24;
export const MS_LAZYTIME = 1 << 25;
export const MNT_DETACH = 2;

export function mount(source: string, target: string, type: string, flags: number, data: string): Status {
  return checked(libc.mount(cString(source), cString(target), cString(type), BigInt(flags), cString(data)), errno[0]);
}

/** Takes a mount out of the tree. Files that are open on it go on working. */
export function detachMount(target: string): Status {
  return checked(libc.umount2(cString(target), MNT_DETACH), errno[0]);
}
