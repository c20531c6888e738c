/** The ioctls of `chattr` and `lsattr`. Any other could carry pointers or descriptors that mean nothing to us. */
import {
  FS_IOC_FSGETXATTR,
  FS_IOC_FSSETXATTR,
  FS_IOC_GETFLAGS,
  FS_IOC_GETVERSION,
  FS_IOC_SETFLAGS,
  O_NONBLOCK,
  O_RDONLY,
  S_IFDIR,
} from "../../../ffi/constants.ts";
import { ENOTTY, EROFS } from "../../../ffi/errno.ts";
import { ioctl as call, reopen } from "../../../ffi/files.ts";
import { fuse_ioctl_in, fuse_ioctl_out } from "../../../ffi/fuse_protocol.ts";
import { spreadProtection } from "../../union/protection.ts";
import type { Context } from "../context.ts";
import { findNode } from "../reach.ts";
import { descriptorOf } from "../reopen.ts";
import { HANDLE } from "../state/handles.ts";
import { claimWrite } from "./io.ts";

const READS = [FS_IOC_GETFLAGS, FS_IOC_FSGETXATTR, FS_IOC_GETVERSION];
const WRITES = [FS_IOC_SETFLAGS, FS_IOC_FSSETXATTR];
/** Their numbers say `long`, but programs pass an `int`, and a longer reply would overwrite what lies next to it. */
const TAKE_AN_INT = [FS_IOC_GETFLAGS, FS_IOC_GETVERSION];
const INT_BYTES = 4;
/** More than the largest of their arguments. */
const ARGUMENT_BYTES = 64;

export function ioctl(c: Context): number {
  const { request, reply, pool } = c;
  const command = request.int(fuse_ioctl_in.cmd) >>> 0;
  const writes = WRITES.includes(command);
  if (!writes && !READS.includes(command)) return -ENOTTY;

  let fd: number;
  if (c.nodes.typeOf(request.node) === S_IFDIR) {
    const copy = findNode(c, request.node, "open");
    if (typeof copy === "number") return copy;
    if (writes && !copy.isWritable()) return -EROFS;
    fd = pool.opened.own(reopen(copy.fd, O_RDONLY | O_NONBLOCK));
  } else {
    const handle = request.int(fuse_ioctl_in.fh);
    if (writes && !pool.branchById(c.handles.get(handle, HANDLE.branch)).isWritable()) return -EROFS;
    fd = writes ? claimWrite(c, handle) : descriptorOf(c, handle);
  }
  if (fd < 0) return fd;

  reply.zero(0, fuse_ioctl_out.sizeof + ARGUMENT_BYTES);
  const argument = reply.bytes.subarray(fuse_ioctl_out.sizeof);
  argument.set(request.rest(fuse_ioctl_in.sizeof, Math.min(request.int(fuse_ioctl_in.in_size), ARGUMENT_BYTES)));
  // Before Linux 5.13 the kernel checks nothing here.
  const result = pool.caller.run(writes, () => call(fd, command, argument));
  if (result < 0) return result;
  if (writes && c.nodes.typeOf(request.node) === S_IFDIR) spreadProtection(pool, c.path, fd);
  // The file has a new ctime.
  if (writes) c.device.invalidate(request.node);
  const most = TAKE_AN_INT.includes(command) ? INT_BYTES : ARGUMENT_BYTES;
  return fuse_ioctl_out.sizeof + Math.min(request.int(fuse_ioctl_in.out_size), most);
}
