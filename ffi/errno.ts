/** Linux's error numbers. Everywhere in the project a failure is the negative of one of these. */
import type { Branded } from "./brand.ts";

/** A negative errno. */
export type Failure = Branded<"failure">;

export type Status = 0 | Failure;

/** The one test for failure, whatever else a result can be. */
export function failed(result: unknown): result is Failure {
  return typeof result === "number" && result < 0;
}

/** A result of which only the success matters. */
export function statusOf(result: unknown): Status {
  return failed(result) ? result : 0;
}

export const EPERM = 1;
export const ENOENT = 2;
export const EINTR = 4;
export const EIO = 5;
export const ENXIO = 6;
export const EBADF = 9;
export const EAGAIN = 11;
export const ENOMEM = 12;
export const EACCES = 13;
export const EBUSY = 16;
export const EEXIST = 17;
export const EXDEV = 18;
export const ENODEV = 19;
export const ENOTDIR = 20;
export const EISDIR = 21;
export const EINVAL = 22;
export const ENFILE = 23;
export const EMFILE = 24;
export const ENOTTY = 25;
export const ENOSPC = 28;
export const EROFS = 30;
export const EMLINK = 31;
export const ERANGE = 34;
export const ENAMETOOLONG = 36;
export const ENOSYS = 38;
export const ENOTEMPTY = 39;
export const ELOOP = 40;
export const ENODATA = 61;
export const EOPNOTSUPP = 95;
export const ECONNABORTED = 103;
export const ECONNRESET = 104;
export const ENOTCONN = 107;
export const ETIMEDOUT = 110;
export const ESTALE = 116;
export const EDQUOT = 122;

/** The failure for each of these. */
export const Errno = {
  EPERM: -EPERM as Failure,
  ENOENT: -ENOENT as Failure,
  EINTR: -EINTR as Failure,
  EIO: -EIO as Failure,
  ENXIO: -ENXIO as Failure,
  EBADF: -EBADF as Failure,
  EAGAIN: -EAGAIN as Failure,
  ENOMEM: -ENOMEM as Failure,
  EACCES: -EACCES as Failure,
  EBUSY: -EBUSY as Failure,
  EEXIST: -EEXIST as Failure,
  EXDEV: -EXDEV as Failure,
  ENODEV: -ENODEV as Failure,
  ENOTDIR: -ENOTDIR as Failure,
  EISDIR: -EISDIR as Failure,
  EINVAL: -EINVAL as Failure,
  ENFILE: -ENFILE as Failure,
  EMFILE: -EMFILE as Failure,
  ENOTTY: -ENOTTY as Failure,
  ENOSPC: -ENOSPC as Failure,
  EROFS: -EROFS as Failure,
  EMLINK: -EMLINK as Failure,
  ERANGE: -ERANGE as Failure,
  ENAMETOOLONG: -ENAMETOOLONG as Failure,
  ENOSYS: -ENOSYS as Failure,
  ENOTEMPTY: -ENOTEMPTY as Failure,
  ELOOP: -ELOOP as Failure,
  ENODATA: -ENODATA as Failure,
  EOPNOTSUPP: -EOPNOTSUPP as Failure,
  ECONNABORTED: -ECONNABORTED as Failure,
  ECONNRESET: -ECONNRESET as Failure,
  ENOTCONN: -ENOTCONN as Failure,
  ETIMEDOUT: -ETIMEDOUT as Failure,
  ESTALE: -ESTALE as Failure,
  EDQUOT: -EDQUOT as Failure,
} as const;
