/** From the kernel's structs to the arguments of the operations. */
import type { CString } from "../../ffi/bytes.ts";
import { UTIME_NOW, UTIME_OMIT } from "../../ffi/constants.ts";
import {
  FATTR_ATIME,
  FATTR_ATIME_NOW,
  FATTR_CTIME,
  FATTR_FH,
  FATTR_GID,
  FATTR_KILL_SUIDGID,
  FATTR_MODE,
  FATTR_MTIME,
  FATTR_MTIME_NOW,
  FATTR_SIZE,
  FATTR_UID,
  fuse_batch_forget_in,
  FUSE_COMPAT_SETXATTR_IN_SIZE,
  fuse_copy_file_range_in,
  fuse_create_in,
  fuse_fallocate_in,
  fuse_forget_one,
  FUSE_FSYNC_FDATASYNC,
  fuse_fsync_in,
  fuse_getxattr_in,
  fuse_ioctl_in,
  fuse_lseek_in,
  fuse_mkdir_in,
  fuse_mknod_in,
  fuse_open_in,
  FUSE_OPEN_KILL_SUIDGID,
  fuse_read_in,
  FUSE_READ_LOCKOWNER,
  fuse_rename2_in,
  fuse_rename_in,
  fuse_setattr_in,
  fuse_setxattr_in,
  FUSE_WRITE_CACHE,
  fuse_write_in,
  FUSE_WRITE_KILL_SUIDGID,
  FUSE_WRITE_LOCKOWNER,
  OPCODES,
} from "../../ffi/fuse_protocol.ts";
import { NO_HANDLE } from "../state/ids.ts";
import type { Readdir } from "../vfs/directories.ts";
import type { Allocation } from "../vfs/fallocate.ts";
import type { Ioctl } from "../vfs/ioctl.ts";
import type { Forgotten } from "../vfs/lookup.ts";
import type { NewMode, NewNode } from "../vfs/make.ts";
import type { NewFile, Open } from "../vfs/open.ts";
import type { Read, Seek } from "../vfs/read.ts";
import type { Rename } from "../vfs/rename.ts";
import type { AttributeChanges } from "../vfs/setattr.ts";
import type { CopyRange, Write } from "../vfs/write.ts";
import type { NewXattr } from "../vfs/xattr.ts";
import type { Request } from "./request.ts";

const ANY_CHANGE = FATTR_MODE | FATTR_UID | FATTR_GID | FATTR_SIZE | FATTR_ATIME | FATTR_MTIME | FATTR_CTIME;

export function decodeBatchForget(r: Request): Forgotten {
  const at = (index: number): number => fuse_batch_forget_in.sizeof + index * fuse_forget_one.sizeof;
  return {
    count: r.int(fuse_batch_forget_in.count),
    nodeAt: (index) => r.nodeAt(at(index) + fuse_forget_one.nodeid),
    lookupsAt: (index) => r.int(at(index) + fuse_forget_one.nlookup),
  };
}

export function decodeSetattr(r: Request): AttributeChanges {
  const valid = r.int(fuse_setattr_in.valid);
  const id = (given: number, field: number): number => valid & given ? r.int(field) : -1;
  const nanoseconds = (given: number, now: number, field: number): number =>
    valid & now ? UTIME_NOW : valid & given ? r.int(field) : UTIME_OMIT;
  return {
    handle: valid & FATTR_FH ? r.handleAt(fuse_setattr_in.fh) : NO_HANDLE,
    owner: valid & (FATTR_UID | FATTR_GID)
      ? { uid: id(FATTR_UID, fuse_setattr_in.uid), gid: id(FATTR_GID, fuse_setattr_in.gid) }
      : null,
    mode: valid & FATTR_MODE ? r.int(fuse_setattr_in.mode) : null,
    size: valid & FATTR_SIZE ? r.long(fuse_setattr_in.size) : null,
    times: valid & (FATTR_ATIME | FATTR_MTIME)
      ? {
        atime: Number(r.long(fuse_setattr_in.atime)),
        atimeNsec: nanoseconds(FATTR_ATIME, FATTR_ATIME_NOW, fuse_setattr_in.atimensec),
        mtime: Number(r.long(fuse_setattr_in.mtime)),
        mtimeNsec: nanoseconds(FATTR_MTIME, FATTR_MTIME_NOW, fuse_setattr_in.mtimensec),
      }
      : null,
    isEmpty: (valid & ANY_CHANGE) === 0,
    killsPrivileges: (valid & FATTR_KILL_SUIDGID) !== 0,
  };
}

export function decodeMknod(r: Request): NewNode {
  return { mode: r.int(fuse_mknod_in.mode), umask: r.int(fuse_mknod_in.umask), rdev: r.int(fuse_mknod_in.rdev) };
}

export function decodeMkdir(r: Request): NewMode {
  return { mode: r.int(fuse_mkdir_in.mode), umask: r.int(fuse_mkdir_in.umask) };
}

export function decodeRename(r: Request): Rename {
  const hasFlags = r.opcode === OPCODES.FUSE_RENAME2;
  const names = hasFlags ? fuse_rename2_in.sizeof : fuse_rename_in.sizeof;
  return {
    parent: r.node,
    name: r.name(names),
    newParent: r.nodeAt(fuse_rename_in.newdir),
    newName: r.name(r.afterString(names), 1),
    flags: hasFlags ? r.int(fuse_rename2_in.flags) : 0,
  };
}

export function decodeOpen(r: Request): Open {
  return {
    flags: r.int(fuse_open_in.flags),
    killsPrivileges: (r.int(fuse_open_in.open_flags) & FUSE_OPEN_KILL_SUIDGID) !== 0,
  };
}

export function decodeCreate(r: Request): NewFile {
  return {
    parent: r.node,
    name: r.name(fuse_create_in.sizeof),
    flags: r.int(fuse_create_in.flags),
    mode: r.int(fuse_create_in.mode),
    umask: r.int(fuse_create_in.umask),
  };
}

export function decodeRead(r: Request): Read {
  return {
    node: r.node,
    handle: r.handle,
    offset: r.long(fuse_read_in.offset),
    size: r.int(fuse_read_in.size),
    flags: r.int(fuse_read_in.flags),
    // Only a read that bypasses the kernel's pages names a lock owner.
    forPages: (r.int(fuse_read_in.read_flags) & FUSE_READ_LOCKOWNER) === 0,
  };
}

export function decodeWrite(r: Request): Write {
  const how = r.int(fuse_write_in.write_flags);
  return {
    node: r.node,
    handle: r.handle,
    offset: r.long(fuse_write_in.offset),
    data: r.payload,
    size: r.int(fuse_write_in.size),
    flags: r.int(fuse_write_in.flags),
    fromPages: (how & FUSE_WRITE_CACHE) !== 0,
    bypassesPages: (how & FUSE_WRITE_LOCKOWNER) !== 0,
    killsPrivileges: (how & FUSE_WRITE_KILL_SUIDGID) !== 0,
  };
}

export function decodeCopyRange(r: Request): CopyRange {
  return {
    source: r.handleAt(fuse_copy_file_range_in.fh_in),
    sourceOffset: r.long(fuse_copy_file_range_in.off_in),
    target: r.handleAt(fuse_copy_file_range_in.fh_out),
    targetOffset: r.long(fuse_copy_file_range_in.off_out),
    length: BigInt.asUintN(64, r.long(fuse_copy_file_range_in.len)),
  };
}

export function decodeFallocate(r: Request): Allocation {
  return {
    mode: r.int(fuse_fallocate_in.mode),
    offset: r.long(fuse_fallocate_in.offset),
    length: r.long(fuse_fallocate_in.length),
  };
}

export function decodeLseek(r: Request): Seek {
  return { offset: r.long(fuse_lseek_in.offset), whence: r.int(fuse_lseek_in.whence) };
}

export function decodeIoctl(r: Request): Ioctl {
  return { command: r.int(fuse_ioctl_in.cmd) >>> 0, input: r.rest(fuse_ioctl_in.sizeof, r.int(fuse_ioctl_in.in_size)) };
}

export function decodeDataOnly(r: Request): boolean {
  return (r.int(fuse_fsync_in.fsync_flags) & FUSE_FSYNC_FDATASYNC) !== 0;
}

export function decodeReaddir(r: Request): Readdir {
  return { node: r.node, handle: r.handle, cookie: Number(r.long(fuse_read_in.offset)) };
}

export function decodeXattrName(r: Request): CString {
  return r.rest(fuse_getxattr_in.sizeof);
}

export function decodeSetxattr(r: Request): NewXattr {
  return {
    name: r.rest(FUSE_COMPAT_SETXATTR_IN_SIZE),
    value: r.rest(r.afterString(FUSE_COMPAT_SETXATTR_IN_SIZE), r.int(fuse_setxattr_in.size)),
    flags: r.int(fuse_setxattr_in.flags),
  };
}
