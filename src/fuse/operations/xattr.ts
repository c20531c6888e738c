/** Extended attributes, with the four that say where a file is. */
import { type CString, decodeName, encodeName, hasPrefix } from "../../../ffi/bytes.ts";
import { S_ISGID, XATTR_CREATE, XATTR_SIZE_MAX } from "../../../ffi/constants.ts";
import { EEXIST, ENODATA, ENOENT, ENOSYS, EOPNOTSUPP, EPERM, ERANGE, type Status } from "../../../ffi/errno.ts";
import {
  FUSE_COMPAT_SETXATTR_IN_SIZE,
  fuse_getxattr_in,
  fuse_getxattr_out,
  fuse_setxattr_in,
} from "../../../ffi/fuse_protocol.ts";
import { getXattr, listXattrs, removeXattr, setXattr } from "../../../ffi/xattr.ts";
import { pickCopies } from "../../policies/table.ts";
import { realPath } from "../../union/appearance.ts";
import { changeCopies } from "../../union/change.ts";
import type { Copy } from "../../union/copy.ts";
import { copiesOf, find } from "../../union/search.ts";
import { findAskedPath } from "../asked_name.ts";
import type { Context } from "../context.ts";
import { claimNode, copiesToChange, findNode } from "../reach.ts";
import { SLOT } from "../state/slot.ts";

export const OUR_PREFIX = "user.mergerfs.";
const OURS = encodeName(OUR_PREFIX);
const CAPABILITY = encodeName("security.capability\0");
const ACL = encodeName("system.posix_acl_");
/** In SLOT.step once a change is known to be possible. */
const POSSIBLE = 1;
const TRUSTED = "trusted.";
const NOTHING = new Uint8Array();
const PLACE_KEYS = ["basepath", "relpath", "fullpath", "allpaths"];

/** What follows `user.mergerfs.` in `c.name`, or null. */
export function ownKey({ name: { bytes, start, length } }: Context): string | null {
  return hasPrefix(bytes, start, OURS) ? decodeName(bytes.subarray(start + OURS.length, start + length)) : null;
}

/** The reply to a GETXATTR or a LISTXATTR, which may be asking only for the length. */
export function replyValue(c: Context, value: Uint8Array): number {
  const size = c.request.int(fuse_getxattr_in.size);
  if (size === 0) return replyLength(c, value.length);
  if (value.length > size) return -ERANGE;
  c.reply.bytes.set(value);
  return value.length;
}

function replyLength({ reply }: Context, length: number): number {
  reply.halves(fuse_getxattr_out.size, length, 0);
  return fuse_getxattr_out.sizeof;
}

/** The error that `xattr=` or `security-capability=` gives for `c.name` without asking a branch, or 0. */
function refusal({ pool: { settings }, name }: Context): Status {
  if (settings.xattr !== "passthrough") return settings.xattr === "nosys" ? -ENOSYS : -ENODATA;
  return !settings.securityCapability && hasPrefix(name.bytes, name.start, CAPABILITY) ? -ENODATA : 0;
}

export function getxattr(c: Context): number {
  const { request, pool } = c;
  request.name(fuse_getxattr_in.sizeof, c.name);
  const key = ownKey(c);
  if (key !== null && PLACE_KEYS.includes(key)) return refusal(c) || replyPlace(c, key);
  const copy = refusal(c) || findNode(c, request.node, "getxattr");
  if (typeof copy === "number") return copy;
  const size = Math.min(request.int(fuse_getxattr_in.size), XATTR_SIZE_MAX);
  const name = request.rest(fuse_getxattr_in.sizeof);
  const length = pool.caller.run(copy.restricted, () => getXattr(copy.fd, name, c.reply.bytes, size));
  return length < 0 || size > 0 ? unlessUnimplemented(length) : replyLength(c, length);
}

function replyPlace(c: Context, key: string): number {
  const { pool, path } = c;
  const named = claimNode(c, c.request.node) && findAskedPath(c);
  if (named !== true) return named || -ENOENT;
  const found = key === "allpaths" ? copiesOf(pool, path) : find(pool, "getxattr", path);
  if (typeof found === "number") return found;
  const branches = [found].flat().filter(({ unreachable }) => !unreachable).map(({ branch }) => branch);
  if (key === "relpath") return replyValue(c, encodeName(String(path)));
  const paths = branches.map((branch) => key === "basepath" ? branch.path : realPath(branch, path));
  return replyValue(c, encodeName(paths.join("\0")));
}

export function listxattr(c: Context): number {
  const { pool, reply } = c;
  if (pool.settings.xattr !== "passthrough") return pool.settings.xattr === "nosys" ? -ENOSYS : replyValue(c, NOTHING);
  const copy = findNode(c, c.request.node, "listxattr");
  if (typeof copy === "number") return copy;
  let length = listXattrs(copy.fd, reply.bytes, 0);
  if (length > 0) length = listXattrs(copy.fd, reply.bytes, XATTR_SIZE_MAX);
  if (length < 0) return unlessUnimplemented(length);
  const names = decodeName(reply.bytes.subarray(0, length)).split("\0").slice(0, -1);
  const shown = names.filter((name) => !name.startsWith(TRUSTED) || pool.caller.knownUid === 0);
  return replyValue(c, encodeName(shown.map((name) => name + "\0").join("")));
}

export function setxattr(c: Context): number {
  const { request, pool } = c;
  const valueAt = request.name(FUSE_COMPAT_SETXATTR_IN_SIZE, c.name);
  const name = request.rest(FUSE_COMPAT_SETXATTR_IN_SIZE);
  const value = request.rest(valueAt, request.int(fuse_setxattr_in.size));
  const isAcl = hasPrefix(name, 0, ACL);
  const copies = refusal(c) || refusePlaceKey(c) || copiesToChange(c, request.node);
  if (typeof copies === "number") return copies;
  const flags = request.int(fuse_setxattr_in.flags);
  const mayBeDone = flags & XATTR_CREATE && wasDoneBefore(c, copies, name, false);
  const status = changeCopies(pool, "setxattr", copies, ({ fd, stat }) =>
    // A new ACL clears setgid unless the caller is in the file's group, which only the branch can judge.
    pool.caller.run(isAcl && (stat.mode & S_ISGID) !== 0, () => {
      const result = setXattr(fd, name, value, flags);
      return result === -EEXIST && mayBeDone ? 0 : result;
    }));
  if (isAcl) c.device.invalidate(request.node);
  return unlessUnimplemented(status);
}

export function removexattr(c: Context): number {
  const { request, pool } = c;
  request.name(0, c.name);
  const copies = refusal(c) || refusePlaceKey(c) || copiesToChange(c, request.node);
  if (typeof copies === "number") return copies;
  const mayBeDone = wasDoneBefore(c, copies, request.rest(0), true);
  const status = changeCopies(pool, "removexattr", copies, ({ fd }) => removeXattr(fd, request.rest(0)));
  return status === -ENODATA && mayBeDone ? 0 : unlessUnimplemented(status);
}

/** Whether a server that died had found the attribute as the change needs it, so that a failure now is its success. */
function wasDoneBefore({ slot, pool }: Context, copies: Copy[], name: CString, needsPresent: boolean): boolean {
  if (slot.get(SLOT.step) === POSSIBLE) return true;
  const { fd } = pickCopies(pool.policy("getxattr"), copies)[0];
  if (getXattr(fd, name, NOTHING, 0) >= 0 === needsPresent) slot.set(SLOT.step, POSSIBLE);
  return false;
}

function refusePlaceKey(c: Context): Status {
  return PLACE_KEYS.includes(ownKey(c) ?? "") ? -EPERM : 0;
}

/** The kernel would take one branch's ENOSYS to hold for the whole pool, and never ask again. */
function unlessUnimplemented(result: number): number {
  return result === -ENOSYS ? -EOPNOTSUPP : result;
}
