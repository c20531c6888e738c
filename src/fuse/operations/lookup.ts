/** Looking names up, forgetting them, and reading what a node is. */
import { encodeName } from "../../../ffi/bytes.ts";
import { PATH_MAX, S_IFDIR, S_IFLNK, S_IFREG } from "../../../ffi/constants.ts";
import { EIO, ENOENT, ESTALE, type Failure } from "../../../ffi/errno.ts";
import { access as checkAccess, readLink } from "../../../ffi/files.ts";
import {
  fuse_access_in,
  fuse_attr_out,
  fuse_batch_forget_in,
  fuse_entry_out,
  fuse_forget_in,
  fuse_forget_one,
  fuse_kstatfs,
  FUSE_ROOT_ID,
} from "../../../ffi/fuse_protocol.ts";
import { Stat } from "../../../ffi/stat.ts";
import { first } from "../../policies/table.ts";
import { isSymlinkified, realPath, symlinkify } from "../../union/appearance.ts";
import type { Copy } from "../../union/copy.ts";
import { isDotName } from "../../union/entries.ts";
import { locate } from "../../union/locate.ts";
import { isControlName, isReservedName } from "../../union/reserved.ts";
import { find } from "../../union/search.ts";
import { totalsOf } from "../../union/statfs.ts";
import { noteName } from "../asked_name.ts";
import { enter, prepareEntry, replyAttributes, writeEntry } from "../attributes.ts";
import type { Context } from "../context.ts";
import { lookUpControl } from "../control/file.ts";
import { noteLookup } from "../listers.ts";
import { borrowFile, claimChild, claimNode, findNode, isOutOfReach } from "../reach.ts";
import { removedDirectory } from "../remnant.ts";
import { USES } from "../state/claims.ts";
import { HEADER } from "../state/layout.ts";
import { LINK } from "../state/links.ts";
import { CONTROL_NODE, NODE } from "../state/node_record.ts";
import { PHASE, SLOT } from "../state/slot.ts";

export function lookup(c: Context): number {
  const { name, pool } = c;
  c.request.name(0, name);
  const inRoot = c.request.node === FUSE_ROOT_ID;
  if (isDotName(name.bytes, name.start)) return lookUpByHandle(c, name.length === 2);
  if (inRoot && isControlName(name.bytes, name.start, name.length)) return lookUpControl(c);
  const claimed = claimChild(c, USES);
  if (claimed < 0) return claimed;
  if (isReservedName(name.bytes, name.start, name.length, inRoot) && !pool.caller.isAdministrator) return -ENOENT;

  const copy = (pool.policy("getattr").pick !== first && openCopyAtName(c)) || find(pool, "getattr", c.path);
  if (copy === -ENOENT) return replyMissing(c);
  if (typeof copy === "number") return copy;
  noteLookup(c, copy.stat.isDirectory);
  const node = enter(c, 0, name, c.path, copy, prepareEntry(c, copy, c.path));
  if (copy.stat.nlink > 1) noteName(c, node);
  return node < 0 ? node : fuse_entry_out.sizeof;
}

/** A policy may pick another copy each time. While a file is open its name keeps to it, so that locks meet. */
function openCopyAtName(c: Context): Copy | null {
  c.lock();
  const node = c.links.child(c.request.node, c.name);
  c.unlock();
  if (node === 0 || c.nodes.get(node, NODE.firstHandle) === 0) return null;
  const branch = c.pool.branchById(c.nodes.get(node, NODE.branch));
  const copy = branch.health.stalled || !c.pool.branches.includes(branch) ? -ENOENT : locate(c.pool, branch, c.path);
  return typeof copy !== "number" && !copy.unreachable && c.nodes.is(node, copy.stat) ? copy : null;
}

function replyMissing(c: Context): number {
  const { pool, reply } = c;
  if (pool.failsForAbsence) return -EIO;
  if (pool.faulted !== null || pool.isPartial) {
    return c.locked(() => {
        const node = c.links.child(c.request.node, c.name);
        return node !== 0 && isOutOfReach(c, node);
      })
      ? -EIO
      : -ENOENT;
  }
  if (pool.settings.cacheNegativeEntry === 0) return -ENOENT;
  reply.zero(0, fuse_entry_out.sizeof);
  reply.duration(fuse_entry_out.entry_valid, fuse_entry_out.entry_valid_nsec, pool.settings.cacheNegativeEntry);
  return fuse_entry_out.sizeof;
}

/** `.` and `..` come from NFS and `open_by_handle_at`, for a node that the kernel may have forgotten long ago. */
function lookUpByHandle(c: Context, wantsParent: boolean): number {
  const { nodes } = c;
  c.lock();
  let node = nodes.records.has(c.request.node) ? c.request.node : 0;
  if (wantsParent && node > FUSE_ROOT_ID) {
    node = c.links.firstOf(node) && c.tables.words[c.links.firstOf(node) + LINK.parent];
  }
  if (node !== 0) nodes.set(node, NODE.lookups, nodes.get(node, NODE.lookups) + 1);
  c.unlock();
  if (node === 0) return -ESTALE;
  if (node === CONTROL_NODE) return lookUpControl(c);
  const copy = shownCopy(c, node);
  c.lock();
  if (typeof copy === "number") nodes.forget(node, 1);
  else writeEntry(c, 0, node, copy.stat, copy.branch, c.links.pathOf(node, c.path) ? c.path : null);
  c.unlock();
  return typeof copy === "number" ? copy : fuse_entry_out.sizeof;
}

export function forget(c: Context): number {
  return forgetOne(c, 0, c.request.node, c.request.int(fuse_forget_in.nlookup));
}

export function forgetMany(c: Context): number {
  const { request } = c;
  for (let index = 0, count = request.int(fuse_batch_forget_in.count); index < count; index++) {
    const at = fuse_batch_forget_in.sizeof + index * fuse_forget_one.sizeof;
    forgetOne(c, index, request.int(at + fuse_forget_one.nodeid), request.int(at + fuse_forget_one.nlookup));
  }
  return 0;
}

function forgetOne(c: Context, index: number, node: number, lookups: number): number {
  if (c.slot.get(SLOT.step) > index) return 0;
  const { nodes, tables } = c;
  c.lock();
  c.slot.note(SLOT.step, index + 1);
  nodes.forget(node, lookups);
  // Each node that is newly remembered pays for a look at two others, whose time may be up.
  for (let looks = nodes.remembered > 0 ? 2 : 0; looks > 0; looks--) {
    tables.checkpoint();
    tables.set(HEADER.oldestRemembered, tables.words[HEADER.oldestRemembered] % nodes.records.highest + 1);
    nodes.releaseIfUnused(tables.words[HEADER.oldestRemembered]);
  }
  c.unlock();
  return 0;
}

export function getattr(c: Context): number {
  const node = c.request.node;
  if (node === FUSE_ROOT_ID) return getRootAttributes(c);
  const copy = shownCopy(c, node);
  return typeof copy === "number" ? copy : replyAttributes(c, node, copy.stat, copy.branch);
}

/** An open file answers for itself, so that it needs no other branch and waits for no rename. */
function shownCopy(c: Context, node: number): Copy | Failure {
  const copy = (c.nodes.get(node, NODE.firstHandle) !== 0 && borrowFile(c, node)) || findNode(c, node, "getattr");
  if (typeof copy === "number") return removedDirectory(c, node) ?? copy;
  const type = c.nodes.typeOf(node);
  if (type === S_IFLNK) symlinkify(c.pool, copy.stat, copy.branch, c.path);
  else if (type === S_IFREG && isSymlinkified(c.pool, copy.stat) && c.nodes.get(node, NODE.firstHandle) === 0) {
    return -ESTALE;
  }
  // The kernel would take a change of type for corruption, and fail everything that has the node open.
  return copy.stat.type === type ? copy : -ESTALE;
}

/** Every path goes through the root, the control file's too. So it answers from memory when no branch does. */
function getRootAttributes(c: Context): number {
  const { pool, tables: { words } } = c;
  const isSlow = pool.branches.some(({ health }) => health.slow);
  if (!isSlow) c.slot.set(SLOT.phase, PHASE.urgent);
  c.path.resize(0);
  const copy = isSlow ? -EIO : find(pool, "getattr", c.path);
  const at = HEADER.rootAttributes;
  if (typeof copy !== "number" && copy.stat.isDirectory) {
    const { mode, uid, gid, mtime } = copy.stat;
    words[at] = mode;
    words[at + 1] = uid;
    words[at + 2] = gid;
    words[at + 3] = mtime;
    return replyAttributes(c, FUSE_ROOT_ID, copy.stat, copy.branch);
  }
  const time = words[at + 3] >>> 0;
  const remembered = { mode: words[at] || S_IFDIR | 0o755, uid: words[at + 1], gid: words[at + 2], nlink: 2 };
  const stat = Object.assign(new Stat(), remembered, { atime: time, mtime: time, ctime: time, inoLow: FUSE_ROOT_ID });
  const length = replyAttributes(c, FUSE_ROOT_ID, stat, pool.branches[0]);
  c.reply.duration(fuse_attr_out.attr_valid, fuse_attr_out.attr_valid_nsec, 0);
  return length;
}

export function readlink(c: Context): number {
  const copy = findNode(c, c.request.node, "readlink");
  if (typeof copy === "number") return copy;
  if (copy.stat.isSymlink) return readLink(copy.fd, c.reply.bytes.subarray(0, PATH_MAX - 1));
  if (!isSymlinkified(c.pool, copy.stat)) return -ESTALE;
  const target = encodeName(realPath(copy.branch, c.path)).subarray(0, PATH_MAX - 1);
  c.reply.bytes.set(target);
  return target.length;
}

/** The kernel asks only under `kernel-permissions-check=false`. */
export function access(c: Context): number {
  const copy = findNode(c, c.request.node, "access");
  if (typeof copy === "number") return copy;
  return c.pool.caller.run(true, () => checkAccess(copy.fd, c.request.int(fuse_access_in.mask)));
}

export function statfs(c: Context): number {
  const { reply, request } = c;
  const byPath = c.pool.settings.statfs === "full" && request.node !== CONTROL_NODE;
  if (!byPath || !claimNode(c, request.node)) c.path.resize(0);
  const totals = totalsOf(c.pool, c.path);
  if (typeof totals === "number") return totals;
  reply.zero(0, fuse_kstatfs.sizeof);
  reply.long(fuse_kstatfs.blocks, Math.floor(totals.total / totals.blockSize));
  reply.long(fuse_kstatfs.bfree, Math.floor(totals.free / totals.blockSize));
  reply.long(fuse_kstatfs.bavail, Math.floor(totals.available / totals.blockSize));
  reply.long(fuse_kstatfs.files, totals.inodes);
  reply.long(fuse_kstatfs.ffree, totals.freeInodes);
  reply.int(fuse_kstatfs.bsize, totals.blockSize);
  reply.int(fuse_kstatfs.frsize, totals.blockSize);
  reply.int(fuse_kstatfs.namelen, totals.nameMax);
  return fuse_kstatfs.sizeof;
}
