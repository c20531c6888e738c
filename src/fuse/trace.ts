import { decodeName } from "../../ffi/bytes.ts";
import { failed } from "../../ffi/errno.ts";
import * as protocol from "../../ffi/fuse_protocol.ts";
import { describeErrno } from "../../ffi/libc.ts";
import type { Request } from "./request.ts";

const { OPCODES, fuse_in_header } = protocol;

/** Where the first name is, in the requests that have one. */
const NAME_AT: Record<number, number> = {
  [OPCODES.FUSE_LOOKUP]: 0,
  [OPCODES.FUSE_UNLINK]: 0,
  [OPCODES.FUSE_RMDIR]: 0,
  [OPCODES.FUSE_SYMLINK]: 0,
  [OPCODES.FUSE_REMOVEXATTR]: 0,
  [OPCODES.FUSE_MKDIR]: protocol.fuse_mkdir_in.sizeof,
  [OPCODES.FUSE_MKNOD]: protocol.fuse_mknod_in.sizeof,
  [OPCODES.FUSE_CREATE]: protocol.fuse_create_in.sizeof,
  [OPCODES.FUSE_LINK]: protocol.fuse_link_in.sizeof,
  [OPCODES.FUSE_RENAME]: protocol.fuse_rename_in.sizeof,
  [OPCODES.FUSE_RENAME2]: protocol.fuse_rename2_in.sizeof,
  [OPCODES.FUSE_GETXATTR]: protocol.fuse_getxattr_in.sizeof,
  [OPCODES.FUSE_SETXATTR]: protocol.FUSE_COMPAT_SETXATTR_IN_SIZE,
};

/** One line for a request and how it ended. */
export function describeRequest(request: Request, result: number): string {
  const { opcode, node } = request;
  const operation = Object.entries(OPCODES).find(([, code]) => code === opcode)?.[0].slice("FUSE_".length);
  const rest = opcode in NAME_AT ? request.rest(NAME_AT[opcode]) : null;
  const name = rest ? ` ${JSON.stringify(decodeName(rest.subarray(0, rest.indexOf(0))))}` : "";
  const outcome = failed(result) ? describeErrno(result) : "ok";
  return `${operation} node ${node}${name} pid ${request.header(fuse_in_header.pid)}: ${outcome}`;
}
