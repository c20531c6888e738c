/** What a branch's error says, beyond the one call. */
import { ECONNABORTED, EIO, ENODEV, ENOTCONN, ENXIO, Errno, ESTALE, ETIMEDOUT, type Failure } from "../../ffi/errno.ts";

/** The branch has no such path. A file or a symlink where another branch has a directory counts too. */
export function isAbsence(failure: Failure): boolean {
  return failure === Errno.ENOENT || failure === Errno.ENOTDIR || failure === Errno.ELOOP ||
    failure === Errno.ENAMETOOLONG;
}

/** The daemon ran short, so nothing was learnt of the branch. It must never be read as "not there". */
export function isExhaustion(failure: Failure): boolean {
  return failure === Errno.EMFILE || failure === Errno.ENFILE || failure === Errno.ENOMEM;
}

/** The disk or the server behind the branch is in trouble, and the others should carry on. */
export function isBranchFault(failure: Failure): boolean {
  return [EIO, ENOTCONN, ECONNABORTED, ENODEV, ENXIO, ESTALE, ETIMEDOUT].includes(-failure);
}

/** A new name cannot go to this branch, though it may well go to another. */
export function isWorthAnotherBranch(failure: Failure): boolean {
  return isBranchFault(failure) || isAbsence(failure) || failure === Errno.EACCES;
}

export function isOutOfSpace(failure: Failure): boolean {
  return failure === Errno.ENOSPC || failure === Errno.EDQUOT;
}
