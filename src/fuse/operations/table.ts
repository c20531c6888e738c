/** The operation behind each of libfuse's callbacks. The kernel keeps locks by itself, since we offer none. */
import type { Operation as OperationName } from "../../../ffi/libfuse.ts";
import type { Operation } from "../context.ts";
import { fsyncdir, opendir, readdir, readdirplus, releasedir } from "./directories.ts";
import { fallocate } from "./fallocate.ts";
import { copyFileRange, fsync, lseek, read } from "./io.ts";
import { ioctl } from "./ioctl.ts";
import { access, forget, forgetMany, getattr, lookup, readlink, statfs } from "./lookup.ts";
import { link, mkdir, mknod, symlink } from "./make.ts";
import { create, open } from "./open.ts";
import { flush, release } from "./release.ts";
import { rename, rmdir, unlink } from "./remove.ts";
import { setattr } from "./setattr.ts";
import { changingAttributes, changingName } from "./synchronous.ts";
import { write } from "./write.ts";
import { getxattr, listxattr, removexattr, setxattr } from "./xattr.ts";

/** These search the branches, and say when they are about to change one. Until then another worker can take over. */
const BY_PATH = {
  lookup,
  getattr,
  setattr: changingAttributes(setattr),
  readlink,
  access,
  statfs,
  mknod: changingName(mknod),
  mkdir: changingName(mkdir),
  symlink: changingName(symlink),
  link: changingName(link),
  unlink: changingName(unlink),
  rmdir: changingName(rmdir),
  rename: changingName(rename),
  open,
  create: changingName(create),
  opendir,
  readdir,
  readdirplus,
  fsyncdir,
  getxattr,
  listxattr,
  setxattr: changingAttributes(setxattr),
  removexattr: changingAttributes(removexattr),
};

const BY_HANDLE = { read, write, flush, fsync, fallocate, copy_file_range: copyFileRange, lseek, ioctl };

export const OPERATIONS: Record<OperationName, Operation> = {
  ...BY_PATH,
  ...BY_HANDLE,
  release,
  releasedir,
  forget,
  forget_multi: forgetMany,
};

export const REVOCABLE: readonly string[] = Object.keys(BY_PATH);
