import { readText } from "../../ffi/io.ts";
import { PAGE_SIZE } from "../../ffi/memory.ts";
import type { Settings } from "../config/settings.ts";

/** The kernel's limit where no sysctl says otherwise. */
const FUSE_MAX_MAX_PAGES = 256;

/** The most data in one request, and so the size of each worker's buffers. */
export function messageBytes({ messagePages }: Settings): number {
  const limit = Number(readText("/proc/sys/fs/fuse/max_pages_limit") ?? FUSE_MAX_MAX_PAGES);
  return Math.min(Math.ceil(messagePages * 4096 / PAGE_SIZE), limit) * PAGE_SIZE;
}
