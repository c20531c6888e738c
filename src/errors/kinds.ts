/** What a branch's error says, beyond the one call. */
import {
  EACCES,
  ECONNABORTED,
  EDQUOT,
  EIO,
  ELOOP,
  EMFILE,
  ENAMETOOLONG,
  ENFILE,
  ENODEV,
  ENOENT,
  ENOMEM,
  ENOSPC,
  ENOTCONN,
  ENOTDIR,
  ENXIO,
  ESTALE,
  ETIMEDOUT,
  type Failure,
} from "../../ffi/errno.ts";

/** The branch has no such path. A file or a symlink where another branch has a directory counts too. */
export function isAbsence(failure: Failure): boolean {
  return failure === -ENOENT || failure === -ENOTDIR || failure === -ELOOP || failure === -ENAMETOOLONG;
}

/** The daemon ran short, so nothing was learnt of the branch. It must never be read as "not there". */
export function isExhaustion(failure: Failure): boolean {
  return failure === -EMFILE || failure === -ENFILE || failure === -ENOMEM;
}

/** The disk or the server behind the branch is in trouble, and the others should carry on. */
export function isBranchFault(failure: Failure): boolean {
  return [EIO, ENOTCONN, ECONNABORTED, ENODEV, ENXIO, ESTALE, ETIMEDOUT].includes(-failure);
}

/** A new name cannot go to this branch, though it may well go to another. */
export function isWorthAnotherBranch(failure: Failure): boolean {
  return isBranchFault(failure) || isAbsence(failure) || failure === -EACCES;
}

export function isOutOfSpace(failure: Failure): boolean {
  return failure === -ENOSPC || failure === -EDQUOT;
}
