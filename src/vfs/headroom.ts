/** Keeps some of the server's descriptors from open files, for other requests and for workers that start later. */
import type { Fd } from "../../ffi/descriptor.ts";
import { Errno, type Status } from "../../ffi/errno.ts";
import { isOpen } from "../../ffi/files.ts";
import { descriptorLimit } from "../../ffi/process.ts";
import type { Filesystem } from "./filesystem.ts";

/** With fewer handles than this, asking for the limit is not worth a system call. */
const FEW_HANDLES = 64;
/** Enough for the most workers, each in the middle of a request. */
const MOST_KEPT = 1024;

/** Whether another file may be opened. A request that is tried again may have made its file already, and goes on. */
export function checkHeadroom({ handles, pool }: Filesystem): Status {
  const open = handles.count;
  if (open < FEW_HANDLES || pool.repeating) return 0;
  const limit = descriptorLimit();
  if (open < limit - Math.min(MOST_KEPT, limit / 4)) return 0;
  pool.log.warn(`${open} files are open, and no more can be: raise the limit on open files from ${limit}`, "headroom");
  return Errno.EMFILE;
}

/** Whether that many descriptors are unused. It takes none, and looks where the kernel hands them out last. */
export function areFree(wanted: number): boolean {
  const limit = descriptorLimit();
  for (let fd = limit - 1; wanted > 0 && fd >= Math.max(0, limit - 2 * MOST_KEPT); fd--) {
    if (!isOpen(fd as Fd)) wanted--;
  }
  return wanted === 0;
}
