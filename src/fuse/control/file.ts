/** `.mergerfs` in the pool's root: an empty file whose extended attributes are the pool's settings. */
import { decodeName, encodeName } from "../../../ffi/bytes.ts";
import { S_IFREG } from "../../../ffi/constants.ts";
import { DAEMON_GID, DAEMON_UID } from "../../../ffi/credentials.ts";
import { EACCES, ENODATA, ENOSYS, ENOTTY, ENXIO, EPERM } from "../../../ffi/errno.ts";
import {
  FOPEN_DIRECT_IO,
  FOPEN_NOFLUSH,
  fuse_attr_out,
  FUSE_COMPAT_SETXATTR_IN_SIZE,
  fuse_entry_out,
  fuse_getxattr_in,
  fuse_open_in,
  fuse_open_out,
  fuse_setxattr_in,
} from "../../../ffi/fuse_protocol.ts";
import type { Operation as OperationName } from "../../../ffi/libfuse.ts";
import { Stat } from "../../../ffi/stat.ts";
import { isForWriting } from "../../union/open.ts";
import { writeStat } from "../attributes.ts";
import type { Context, Operation } from "../context.ts";
import { OUR_PREFIX, ownKey, replyValue } from "../operations/xattr.ts";
import { HEADER } from "../state/layout.ts";
import { CONTROL_NODE } from "../state/node_record.ts";
import { listedKeys, readKey, writeKey } from "./keys.ts";

/** The kernel keeps it for good, so that reaching it never waits for a lock that a stuck request holds. */
const FOR_GOOD = 2 ** 30;

function writeAttributes({ reply, tables }: Context, at: number): void {
  const time = tables.words[HEADER.mountedAt] >>> 0;
  const own = {
    mode: S_IFREG | 0o644,
    nlink: 1,
    uid: DAEMON_UID,
    gid: DAEMON_GID,
    atime: time,
    mtime: time,
    ctime: time,
  };
  writeStat(reply, at, Object.assign(new Stat(), own), -1, 0);
}

export function lookUpControl(c: Context): number {
  c.reply.halves(fuse_entry_out.nodeid, CONTROL_NODE, 0);
  c.reply.halves(fuse_entry_out.generation, 0, 0);
  c.reply.duration(fuse_entry_out.entry_valid, fuse_entry_out.entry_valid_nsec, FOR_GOOD);
  c.reply.duration(fuse_entry_out.attr_valid, fuse_entry_out.attr_valid_nsec, FOR_GOOD);
  writeAttributes(c, fuse_entry_out.attr);
  return fuse_entry_out.sizeof;
}

const succeed: Operation = () => 0;
const refuse: Operation = () => -EPERM;

/** What the control file does otherwise than a file on a branch. */
export const CONTROL_OPERATIONS: Partial<Record<OperationName, Operation>> = {
  getattr(c: Context): number {
    c.reply.zero(0, fuse_attr_out.attr);
    c.reply.duration(fuse_attr_out.attr_valid, fuse_attr_out.attr_valid_nsec, FOR_GOOD);
    writeAttributes(c, fuse_attr_out.attr);
    return fuse_attr_out.sizeof;
  },
  open({ request, reply }: Context): number {
    if (isForWriting(request.int(fuse_open_in.flags))) return -EPERM;
    reply.zero(0, fuse_open_out.sizeof);
    reply.int(fuse_open_out.open_flags, FOPEN_DIRECT_IO | FOPEN_NOFLUSH);
    return fuse_open_out.sizeof;
  },
  getxattr(c: Context): number {
    if (c.pool.settings.xattr === "nosys") return -ENOSYS;
    c.request.name(fuse_getxattr_in.sizeof, c.name);
    const key = ownKey(c);
    const value = key === null ? -ENODATA : readKey(c, key);
    return typeof value === "number" ? value : replyValue(c, encodeName(value));
  },
  listxattr(c: Context): number {
    if (c.pool.settings.xattr === "nosys") return -ENOSYS;
    return replyValue(c, encodeName(listedKeys().map((key) => `${OUR_PREFIX}${key}\0`).join("")));
  },
  setxattr(c: Context): number {
    const { request, pool } = c;
    if (pool.settings.xattr === "nosys") return -ENOSYS;
    if (!pool.caller.isAdministrator) return -EACCES;
    const value = request.rest(request.name(FUSE_COMPAT_SETXATTR_IN_SIZE, c.name), request.int(fuse_setxattr_in.size));
    const key = ownKey(c);
    return key === null ? -ENODATA : writeKey(c, key, decodeName(value));
  },
  removexattr: () => -ENODATA,
  ioctl: () => -ENOTTY,
  lseek: () => -ENXIO,
  copy_file_range: succeed,
  access: succeed,
  read: succeed,
  flush: succeed,
  fsync: succeed,
  release: succeed,
  setattr: refuse,
};
