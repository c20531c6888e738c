/** Opens a handle's file again, after the server that had it open has died. */
import { ALLPERMS, O_APPEND, O_PATH, S_IRWXU } from "../../ffi/constants.ts";
import { EACCES, EPERM, ESTALE, type Failure } from "../../ffi/errno.ts";
import { chmod, close, reopen } from "../../ffi/files.ts";
import { type Stat, statOf } from "../../ffi/stat.ts";
import { PoolPath } from "../branches/path.ts";
import { isAbsence } from "../errors/kinds.ts";
import { locate } from "../union/locate.ts";
import type { Context } from "./context.ts";
import { USES } from "./state/claims.ts";
import { HANDLE } from "./state/handles.ts";
import { LINK } from "./state/links.ts";
import { NODE } from "./state/node_record.ts";
import { RECORD } from "./state/records.ts";

/** The descriptor of the handle that a request names. The calls that follow count as calls on its branch. */
export function descriptorOf(c: Context, handle: number): number {
  let fd = c.handles.descriptorOf(handle);
  if (fd < 0) fd = reopenHandle(c, handle);
  c.slot.calling(c.handles.get(handle, HANDLE.branch));
  return fd;
}

/** Returns the descriptor or a failure. It takes the place of the claims that the request had. */
export function reopenHandle(c: Context, handle: number): number {
  const { handles, pool } = c;
  c.lock();
  const generation = handles.get(handle, RECORD.generation);
  const node = handles.get(handle, HANDLE.node);
  const isOpen = (): boolean => handles.records.has(handle) && handles.get(handle, RECORD.generation) === generation;
  while (isOpen() && !c.claims.tryPaths(USES, node, 0));
  const paths = isOpen() ? pathsOf(c, node) : [];
  const remnant = c.nodes.remnantOf(node);
  c.unlock();

  const mark = pool.opened.mark;
  const found = findFile(c, handle, paths, remnant);
  let fd = found < 0 ? found : reopenAs(found, handles.get(handle, HANDLE.flags));
  pool.opened.closeFrom(mark);
  if (fd < 0) {
    const message = `${paths[0] ?? "a file"} was open when the server restarted, and is no longer on its branch`;
    if (fd === -ESTALE && isOpen()) pool.log.warn(message, "cannot reopen");
    return fd;
  }

  const own = pool.opened.own(fd);
  c.lock();
  if (!isOpen()) fd = -ESTALE;
  else if (handles.descriptorOf(handle) >= 0) fd = handles.descriptorOf(handle);
  else handles.setDescriptor(handle, pool.opened.keep(fd));
  c.unlock();
  if (fd !== own) close(pool.opened.keep(own));
  return fd;
}

/** Opens an open file again with a handle's flags. O_APPEND is for an append-only file alone. */
export function reopenAs(fd: number, flags: number): number {
  const plain = reopen(fd, flags & O_PATH ? O_PATH : flags & ~O_APPEND);
  if (plain === -EACCES) return reopenDespiteMode(fd, flags & ~O_APPEND);
  return plain === -EPERM && flags & O_APPEND ? reopen(fd, flags) : plain;
}

/** A file stays open whatever its mode has become, and a daemon without root must stretch that to open it again. */
function reopenDespiteMode(fd: number, flags: number): number {
  const stat = statOf(fd);
  if (typeof stat === "number" || chmod(fd, stat.mode & ALLPERMS | S_IRWXU) < 0) return -EACCES;
  const opened = reopen(fd, flags);
  chmod(fd, stat.mode & ALLPERMS);
  return opened;
}

/** Every path that the kernel knows a node by. Needs the lock. */
export function pathsOf(c: Context, node: number): PoolPath[] {
  const paths: PoolPath[] = [];
  for (let link = c.links.firstOf(node); link !== 0; link = c.tables.words[link + LINK.sibling]) {
    const path = new PoolPath();
    if (c.links.pathThrough(link, path)) paths.push(path);
  }
  return paths;
}

function findFile(c: Context, handle: number, paths: PoolPath[], remnant: number): number {
  const branch = c.pool.branchById(c.handles.get(handle, HANDLE.branch));
  branch.enter();
  const kept = remnant < 0 ? -ESTALE : statOf(remnant);
  if (typeof kept !== "number" && c.handles.is(handle, kept)) return remnant;
  if (typeof kept !== "number" && kept.nlink === 0 && paths.length === 0 && takeBackMove(c, handle, kept)) {
    return remnant;
  }
  let failure: Failure = -ESTALE;
  for (const path of paths) {
    const copy = locate(c.pool, branch, path);
    if (typeof copy !== "number" && c.handles.is(handle, copy.stat)) return copy.fd;
    if (typeof copy === "number" && !isAbsence(copy)) failure = copy;
  }
  return failure;
}

/** The server died as it moved a file with no name, before the supervisor had the copy. The source is still whole. */
function takeBackMove(c: Context, handle: number, source: Stat): boolean {
  const { nodes, handles } = c;
  return c.locked(() => {
    const node = handles.get(handle, HANDLE.node);
    const branch = nodes.get(node, NODE.movedFrom) - 1;
    if (branch < 0) return false;
    for (let each = nodes.get(node, NODE.firstHandle); each !== 0; each = handles.get(each, HANDLE.next)) {
      handles.identify(each, source, branch);
    }
    nodes.identify(node, source, branch);
    return true;
  });
}
