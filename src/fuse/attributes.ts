/** Writes a file's attributes, and its entry, into a reply. */
import type { Failure } from "../../ffi/errno.ts";
import { fuse_attr, fuse_attr_out, fuse_entry_out } from "../../ffi/fuse_protocol.ts";
import type { Stat } from "../../ffi/stat.ts";
import type { Branch } from "../branches/branch.ts";
import type { PoolPath } from "../branches/path.ts";
import { shownMode, symlinkify } from "../union/appearance.ts";
import type { Copy } from "../union/copy.ts";
import type { Context } from "./context.ts";
import { pinsNumbers, recallNumber, settleNumber } from "./directory_numbers.ts";
import type { Reply } from "./reply.ts";
import { HEADER } from "./state/layout.ts";
import type { Name } from "./state/links.ts";
import { NODE } from "./state/node_record.ts";
import type { Sharing } from "./state/nodes.ts";
import { RECORD } from "./state/records.ts";

/** Writes `struct fuse_attr` at `at`, as the branch has it. */
export function writeStat(reply: Reply, at: number, stat: Stat, inoLow: number, inoHigh: number): void {
  reply.halves(at + fuse_attr.ino, inoLow, inoHigh);
  reply.halves(at + fuse_attr.size, stat.sizeLow, stat.sizeHigh);
  reply.long(at + fuse_attr.blocks, stat.blocks);
  reply.long(at + fuse_attr.atime, stat.atime);
  reply.long(at + fuse_attr.mtime, stat.mtime);
  reply.long(at + fuse_attr.ctime, stat.ctime);
  reply.int(at + fuse_attr.atimensec, stat.atimeNsec);
  reply.int(at + fuse_attr.mtimensec, stat.mtimeNsec);
  reply.int(at + fuse_attr.ctimensec, stat.ctimeNsec);
  reply.int(at + fuse_attr.mode, stat.mode);
  reply.int(at + fuse_attr.nlink, stat.nlink);
  reply.int(at + fuse_attr.uid, stat.uid);
  reply.int(at + fuse_attr.gid, stat.gid);
  reply.int(at + fuse_attr.rdev, stat.rdev);
  reply.int(at + fuse_attr.blksize, stat.blockSize);
  reply.int(at + fuse_attr.flags, 0);
}

/** The same, as the pool shows it, with the inode number that is in `c.numbers`. */
function writeShown(c: Context, at: number, stat: Stat): void {
  const { uid, gid, umask } = c.pool.settings;
  writeStat(c.reply, at, stat, c.numbers.low, c.numbers.high);
  if (uid !== null) c.reply.int(at + fuse_attr.uid, uid);
  if (gid !== null) c.reply.int(at + fuse_attr.gid, gid);
  if (umask !== null) c.reply.int(at + fuse_attr.mode, shownMode(c.pool, stat.mode));
}

/** Leaves a file's inode number in `c.numbers`. `path` is null for one that has lost its name. Needs the lock. */
function workOutNumber(c: Context, node: number, stat: Stat, branch: Branch, path: PoolPath | null): void {
  const byPath = c.numbers.usesPath(stat.isDirectory);
  if (byPath && path) c.numbers.ofPath(path);
  else c.numbers.ofFile(branch, stat);
  if (!stat.isDirectory) return;
  if (c.nodes.get(node, NODE.removed) !== 0) recallNumber(c, node);
  else if (pinsNumbers(c)) settleNumber(c, node);
}

/** Where each name of a file is a node of its own, a change through one must show at once through the others. */
function attributeSeconds(c: Context, stat: Stat): number {
  return stat.nlink > 1 && !stat.isDirectory && !c.sharesLinks ? 0 : c.pool.settings.cacheAttr;
}

/** The reply to GETATTR and SETATTR. */
export function replyAttributes(c: Context, node: number, stat: Stat, branch: Branch): number {
  c.lock();
  const named = c.numbers.usesPath(stat.isDirectory) && c.links.pathOf(node, c.path);
  workOutNumber(c, node, stat, branch, named ? c.path : null);
  c.unlock();
  c.reply.duration(fuse_attr_out.attr_valid, fuse_attr_out.attr_valid_nsec, attributeSeconds(c, stat));
  c.reply.int(fuse_attr_out.dummy, 0);
  writeShown(c, fuse_attr_out.attr, stat);
  return fuse_attr_out.sizeof;
}

/** Writes `struct fuse_entry_out` at `at`, for a node that has been counted as looked up. Needs the lock. */
export function writeEntry(
  c: Context,
  at: number,
  node: number,
  stat: Stat,
  branch: Branch,
  path: PoolPath | null,
): void {
  const { reply } = c;
  workOutNumber(c, node, stat, branch, path);
  reply.halves(at + fuse_entry_out.nodeid, node, 0);
  // A file handle from an earlier mount must not fit a node of this one.
  const generation = (c.nodes.get(node, RECORD.generation) + c.tables.words[HEADER.seed]) | 0;
  reply.halves(at + fuse_entry_out.generation, generation, 0);
  reply.duration(at + fuse_entry_out.entry_valid, at + fuse_entry_out.entry_valid_nsec, c.pool.settings.cacheEntry);
  reply.duration(at + fuse_entry_out.attr_valid, at + fuse_entry_out.attr_valid_nsec, attributeSeconds(c, stat));
  writeShown(c, at + fuse_entry_out.attr, stat);
}

/** How a name that exists may share its node. It also makes the copy's attributes those that the pool shows. */
export function prepareEntry(c: Context, copy: Copy, path: PoolPath): Sharing {
  const type = copy.stat.type;
  symlinkify(c.pool, copy.stat, copy.branch, path);
  return c.sharesLinks && !copy.followed && copy.stat.type === type ? "links" : "none";
}

/** Gives the kernel `name` in the request's directory, in an entry at `at`. Returns the node. */
export function enter(
  c: Context,
  at: number,
  name: Name,
  path: PoolPath,
  { stat, branch }: Copy,
  sharing: Sharing,
): number | Failure {
  c.lock();
  const node = c.nodes.enter(c.request.node, name, stat, branch.id, sharing);
  if (node > 0) writeEntry(c, at, node, stat, branch, path);
  c.unlock();
  return node;
}
