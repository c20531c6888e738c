/** Leases, by which a filesystem says whether anybody has a file open for writing, or has tried to since. */
import type { Fd } from "./descriptor.ts";
import { Errno, failed } from "./errno.ts";
import { fcntl } from "./files.ts";
import { ignoreSignal } from "./process.ts";
import { spaceOf } from "./stat.ts";

const F_SETLEASE = 1024;
const F_GETLEASE = 1025;
const F_RDLCK = 0;
const F_WRLCK = 1;
const F_UNLCK = 2;
const SIGIO = 29;
/** NFS, CIFS and SMB2, by `f_type`. They refuse a lease that their server has not granted, writer or no writer. */
const ASK_A_SERVER = [0x6969, 0xff534d42 | 0, 0xfe534d42 | 0];

let ignoresBreaks = false;

/** `unknown` where the filesystem has no leases, they are turned off, or the file is not ours and we are not root. */
export type Lease = "held" | "refused" | "unknown";

/**
 * Takes a lease on a regular file that is open for reading alone. A writable mapping counts as a writer. Whoever opens
 * the file for writing waits until `fd` is closed, so close it soon.
 */
export function takeLease(fd: Fd): Lease {
  ignoreBreaks();
  const status = fcntl(fd, F_SETLEASE, F_RDLCK);
  if (status !== Errno.EAGAIN) return failed(status) ? "unknown" : "held";
  const space = spaceOf(fd);
  return !failed(space) && ASK_A_SERVER.includes(space.type) ? "unknown" : "refused";
}

/** Whether somebody has begun to open or truncate the file since the lease was taken. */
export function isLeaseBroken(fd: Fd): boolean {
  return fcntl(fd, F_GETLEASE) !== F_RDLCK;
}

/** Whether a file is known to be open for writing at this moment. `fd` is as for {@link takeLease}. */
export function hasWriter(fd: Fd): boolean {
  const lease = takeLease(fd);
  if (lease === "held") fcntl(fd, F_SETLEASE, F_UNLCK);
  return lease === "refused";
}

/** Runs `body` while nobody else has an open file open, or can open it. Returns whether that could be had. */
export function whileSoleOpener(fd: Fd, body: () => void): boolean {
  ignoreBreaks();
  if (failed(fcntl(fd, F_SETLEASE, F_WRLCK))) return false;
  try {
    body();
  } finally {
    fcntl(fd, F_SETLEASE, F_UNLCK);
  }
  return true;
}

/** The kernel tells the holder of a broken lease with a signal that would end the process. */
function ignoreBreaks(): void {
  if (!ignoresBreaks) ignoreSignal(SIGIO);
  ignoresBreaks = true;
}
