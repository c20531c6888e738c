/** Opening and creating files. */
import { AT_FDCWD, O_APPEND, O_EXCL, O_PATH, O_TRUNC, X_OK } from "../../../ffi/constants.ts";
import { EEXIST, ENFILE, ENOENT, EROFS, ESTALE, type Failure } from "../../../ffi/errno.ts";
import { access, openAt, pathOf, truncate } from "../../../ffi/files.ts";
import {
  FOPEN_DIRECT_IO,
  FOPEN_KEEP_CACHE,
  FOPEN_NOFLUSH,
  FOPEN_PARALLEL_DIRECT_WRITES,
  FOPEN_PASSTHROUGH,
  fuse_create_in,
  fuse_entry_out,
  fuse_open_in,
  FUSE_OPEN_KILL_SUIDGID,
  fuse_open_out,
  OPEN_FOR_EXEC,
} from "../../../ffi/fuse_protocol.ts";
import { encodeName, mix } from "../../../ffi/bytes.ts";
import { sleep } from "../../../ffi/memory.ts";
import { mustBypassCache, pageCaching, suitsPassthrough, wantsPassthrough } from "../../cache/kernel.ts";
import { clearPrivileges } from "../../union/change.ts";
import type { Copy } from "../../union/copy.ts";
import { createFile, createNameless } from "../../union/create.ts";
import { branchFlags, findToOpen, isForWriting, openCopy } from "../../union/open.ts";
import { writeEntry } from "../attributes.ts";
import type { Context } from "../context.ts";
import { syncChange } from "../durability.ts";
import { checkHeadroom } from "../headroom.ts";
import { isOnLocalDisk } from "../locality.ts";
import { breakLink } from "../moving/link_cow.ts";
import { borrowFile, claimChange, claimChild, claimNode, dropName, gone, isAnother } from "../reach.ts";
import { USES } from "../state/claims.ts";
import { HANDLE } from "../state/handles.ts";
import { HEADER } from "../state/layout.ts";
import { HELD, keyOfStat, NODE } from "../state/node_record.ts";
import { SLOT } from "../state/slot.ts";
import { closeHandle } from "./release.ts";
import { losesPrivileges } from "./setattr.ts";

/** Something changed while the open was under way, and it starts again. */
const AGAIN = 0;
const NAMELESS = encodeName("(no name)");
const RELEASE_WAITS = 3;
const RELEASE_WAIT_MILLISECONDS = 0.3;

export function open(c: Context): number {
  const { pool } = c;
  const flags = c.request.int(fuse_open_in.flags);
  undoEarlierTry(c, false);
  const refusal = checkHeadroom(c);
  if (refusal < 0) return refusal;
  if (isForWriting(flags) && !wantsPassthrough(pool.settings, flags)) awaitReleases(c);
  for (const mark = pool.opened.mark;; pool.opened.closeFrom(mark)) {
    const result = tryOpen(c, c.request.node, flags);
    if (result !== AGAIN) return result;
  }
}

/** `close` returns before we hear of it. A writer that came just after a reader must not inherit its passthrough. */
function awaitReleases({ nodes, request }: Context): void {
  for (let waits = 0; waits < RELEASE_WAITS && nodes.get(request.node, NODE.backing) !== 0; waits++) {
    sleep(RELEASE_WAIT_MILLISECONDS);
  }
}

function tryOpen(c: Context, node: number, flags: number): number {
  const { pool } = c;
  const named = claimNode(c, node);
  // The kernel gives every open of a passed-through file the same backing file.
  const copy = (c.nodes.get(node, NODE.backing) !== 0 && borrowFile(c, node)) || findCopy(c, node, named);
  if (typeof copy === "number") return copy;
  if (flags & OPEN_FOR_EXEC && copy.restricted) {
    const status = pool.caller.run(true, () => access(copy.fd, X_OK));
    if (status < 0) return status;
  }
  const file = openCopy(pool, copy, named ? c.path : null, flags);
  // The branch has just been marked, and the policy may know another copy.
  if (file === -EROFS && named && !copy.branch.isWritable() && hasWritableChoice(c)) return AGAIN;
  if (typeof file === "number") return file;
  if (pool.settings.linkCow && file.stat.nlink > 1 && isForWriting(flags) && !copy.followed) {
    return breakLink(c, node, copy) || AGAIN;
  }
  if (flags & O_TRUNC) {
    if (!claimChange(c, keyOfStat(file.stat))) return AGAIN;
    const kills = losesPrivileges(c, c.request.int(fuse_open_in.open_flags) & FUSE_OPEN_KILL_SUIDGID);
    if (kills && clearPrivileges(c.pool, file.fd) > 0) c.device.invalidate(node);
    const status = pool.caller.run(file.restricted, () => truncate(file.fd, 0n)) || syncChange(c, file.fd, flags);
    if (status < 0) return status;
  }
  c.slot.changing();
  // Before the lock is taken, as this may have to read /proc.
  if (isForWriting(flags)) pool.caller.identify();
  const offered = c.nodes.get(node, NODE.firstHandle) === 0 ? offerBacking(c, file, flags) : 0;
  const how = openFlags(c, file, flags, node);
  c.lock();
  const result = register(c, 0, node, file, flags, how, offered);
  c.unlock();
  if (offered !== 0 && c.nodes.get(node, NODE.backing) !== offered) c.device.closeBacking(offered);
  return result;
}

function hasWritableChoice({ pool, path }: Context): boolean {
  const copy = findToOpen(pool, path);
  return typeof copy !== "number" && copy.isWritable();
}

function findCopy(c: Context, node: number, named: boolean): Copy | Failure {
  if (!named) return borrowFile(c, node) ?? gone(c, node);
  const copy = findToOpen(c.pool, c.path);
  if (typeof copy !== "number" && !isAnother(c, node, copy)) return copy;
  if (typeof copy === "number") return copy === -ENOENT ? gone(c, node) : copy;
  dropName(c, node);
  return -ESTALE;
}

export function create(c: Context): number {
  return openNew(c, true);
}

export function tmpfile(c: Context): number {
  return openNew(c, false);
}

function openNew(c: Context, named: boolean): number {
  const { request, pool, nodes, name } = c;
  const flags = request.int(fuse_create_in.flags);
  request.name(fuse_create_in.sizeof, name);
  undoEarlierTry(c, true);
  // The kernel's name for a file without one is a slash.
  if (!named) name.set(NAMELESS, 0, NAMELESS.length);
  const make = named ? createFile : createNameless;
  const file = checkHeadroom(c) || claimChild(c, USES) ||
    make(pool, c.path, flags, request.int(fuse_create_in.mode), request.int(fuse_create_in.umask));
  // The name was made on a branch since the kernel looked. It looks again, and checks the file's permissions.
  if (file === -EEXIST && (flags & O_EXCL) === 0) return -ESTALE;
  if (typeof file === "number") return file;

  const { stat, branch } = file;
  const offered = offerBacking(c, file, flags);
  const how = openFlags(c, file, flags, 0);
  c.lock();
  const node = named ? nodes.enter(request.node, name, stat, branch.id, "new") : nodes.enterNameless(stat, branch.id);
  if (node > 0) writeEntry(c, 0, node, stat, branch, named ? c.path : null);
  const result = node < 0 ? node : register(c, fuse_entry_out.sizeof, node, file, flags, how, offered);
  if (result < 0) nodes.forget(node, 1);
  else if (!named) keepNameless(c, node, file);
  c.unlock();
  if (offered !== 0 && (result < 0 || nodes.get(node, NODE.backing) !== offered)) c.device.closeBacking(offered);
  if (result > 0 && !named) c.holder.hold(nodes.label(node), file.fd);
  return result;
}

function keepNameless({ nodes }: Context, node: number, file: Copy): void {
  nodes.flag(node, HELD, true);
  nodes.setRemnant(node, openAt(AT_FDCWD, pathOf(file.fd), O_PATH));
}

/** A server that died before it could answer leaves a handle that the kernel never heard of. */
function undoEarlierTry(c: Context, enteredNode: boolean): void {
  const handle = c.slot.get(SLOT.opened);
  if (handle === 0) return;
  const node = c.handles.get(handle, HANDLE.node);
  closeHandle(c, handle, SLOT.opened, 0);
  if (enteredNode) c.locked(() => c.nodes.forget(node, 1));
}

/** Registers a file for passthrough, in case this turns out to be its first open. Returns the id, or 0. */
function offerBacking(c: Context, file: Copy, flags: number): number {
  if (c.tables.words[HEADER.passthroughGranted] === 0 || !wantsPassthrough(c.pool.settings, flags)) return 0;
  if (!suitsPassthrough(c.pool.settings, file.fd, file.stat)) return 0;
  // The kernel writes with the ids that we have now.
  if (isForWriting(flags)) c.pool.caller.useIds(c.pool.caller.knownUid, c.pool.caller.knownGid);
  return Math.max(0, c.device.openBacking(file.fd));
}

/** The FOPEN_ flags, should the file not be passed through. */
function openFlags(c: Context, file: Copy, flags: number, node: number): number {
  const { settings, caller } = c.pool;
  const flushes = settings.flushOnClose === "always" ||
    (settings.flushOnClose === "opened-for-write" && isForWriting(flags) && !isOnLocalDisk(file));
  const how = flushes ? 0 : FOPEN_NOFLUSH;
  const caching = pageCaching(settings, caller.pid);
  const hasOtherNodes = file.stat.nlink > 1 && !c.sharesLinks;
  if (caching === "off" || mustBypassCache(settings, file.fd, flags, hasOtherNodes)) {
    return how | FOPEN_DIRECT_IO | (settings.parallelDirectWrites ? FOPEN_PARALLEL_DIRECT_WRITES : 0);
  }
  if (caching === "partial" || node === 0 || hasOtherNodes) return how;
  const { mtime, mtimeNsec, sizeLow } = file.stat;
  const stamp = keyOfStat(file.stat) ^ (caching === "full" ? 0 : mix(mtimeNsec ^ mix(mtime ^ mix(sizeLow))));
  const before = c.nodes.get(node, NODE.stamp);
  c.locked(() => c.nodes.set(node, NODE.stamp, stamp));
  return before === stamp || (before === 0 && caching === "full") ? how | FOPEN_KEEP_CACHE : how;
}

/** Adds the handle, and writes `struct fuse_open_out` at `at`. The first open decides on passthrough. Needs the lock. */
function register(
  c: Context,
  at: number,
  node: number,
  file: Copy,
  flags: number,
  how: number,
  offered: number,
): number {
  const { nodes, handles, reply, pool } = c;
  const other = nodes.get(node, NODE.firstHandle);
  let backing = nodes.get(node, NODE.backing);
  if (backing !== 0 && !handles.is(other, file.stat)) return AGAIN;
  const handle = handles.addFile(
    node,
    file.fd,
    branchFlags(pool, flags) | (flags & O_APPEND),
    file.stat,
    file.branch.id,
  );
  if (handle === 0) return -ENFILE;
  if (handles.writes(handle)) {
    handles.set(handle, HANDLE.uid, pool.caller.knownUid);
    handles.set(handle, HANDLE.gid, pool.caller.knownGid);
  }
  pool.opened.keep(file.fd);
  c.slot.note(SLOT.opened, handle);
  if (other === 0 && offered !== 0 && !c.claims.isFrozen(keyOfStat(file.stat))) {
    nodes.set(node, NODE.backing, backing = offered);
    c.tables.add(HEADER.backings, 1);
  }
  if (backing !== 0) {
    how = (how & FOPEN_NOFLUSH) | FOPEN_PASSTHROUGH | (wantsPassthrough(pool.settings, flags) ? 0 : FOPEN_DIRECT_IO);
  }
  reply.halves(at + fuse_open_out.fh, handle, 0);
  reply.int(at + fuse_open_out.open_flags, how);
  reply.int(at + fuse_open_out.backing_id, backing);
  return at + fuse_open_out.sizeof;
}
