/** Taking names away: unlink, rmdir and rename. */
import { NAME_MAX, RENAME_EXCHANGE, RENAME_NOREPLACE } from "../../../ffi/constants.ts";
import { EINVAL, ENAMETOOLONG, ENOENT, ENOMEM, EPERM, EXDEV, type Status } from "../../../ffi/errno.ts";
import { fuse_rename2_in, fuse_rename_in, FUSE_ROOT_ID, OPCODES } from "../../../ffi/fuse_protocol.ts";
import type { PoolPath } from "../../branches/path.ts";
import type { Copy } from "../../union/copy.ts";
import { exchange } from "../../union/exchange.ts";
import { renameBySymlink } from "../../union/exdev.ts";
import { realTargets } from "../../union/letter_case.ts";
import { copiesToRemove, rmdir as removeDirectory, unlink as removeFile } from "../../union/remove.ts";
import { rename as renameCopies, type Renaming } from "../../union/rename.ts";
import { isControlName } from "../../union/reserved.ts";
import { resume } from "../../union/resume.ts";
import type { Context } from "../context.ts";
import { claimChild } from "../reach.ts";
import { Remnant, SMALL_BLOCKS } from "../remnant.ts";
import { RENAMES, TAKES } from "../state/claims.ts";
import { LINK, type Name } from "../state/links.ts";
import { SLOT } from "../state/slot.ts";

/** In SLOT.step once the tables show the change. */
const RECORDED = 1;

export function unlink(c: Context): number {
  return remove(c, removeFile);
}

export function rmdir(c: Context): number {
  return remove(c, removeDirectory);
}

function remove(c: Context, removeCopies: typeof removeFile): Status {
  const { pool, name, path } = c;
  const parent = c.request.node;
  c.request.name(0, name);
  if (c.slot.get(SLOT.step) === RECORDED) return 0;
  if (isControl(parent, name)) return -EPERM;
  const isDone = claimChild(c, TAKES) || (pool.repeating && resume(pool, c.slot, path));
  if (typeof isDone === "number" && !(isDone === -ENOENT && pool.repeating)) return isDone;
  const copies = isDone ? -ENOENT : copiesToRemove(pool, path);
  if (typeof copies === "number" && !(copies === -ENOENT && pool.repeating)) return copies;
  c.slot.changing();

  const remnant = Remnant.of(c, parent, name, path, typeof copies === "number" ? [] : copies, false);
  const status = typeof copies === "number" ? 0 : removeCopies(pool, path, copies, c.slot);
  if (status < 0) return remnant?.abandon(status) ?? status;
  c.lock();
  c.slot.note(SLOT.step, RECORDED);
  remnant?.keep();
  const link = c.links.find(parent, name);
  if (link !== 0) c.nodes.unlink(link);
  c.unlock();
  freeSpace(c, typeof copies === "number" ? [] : copies);
  return 0;
}

export function rename(c: Context): number {
  const { request, pool, name, otherName, path: from, otherPath: to } = c;
  const hasFlags = request.opcode === OPCODES.FUSE_RENAME2;
  const flags = hasFlags ? request.int(fuse_rename2_in.flags) : 0;
  const [parent, newParent] = [request.node, request.int(fuse_rename_in.newdir)];
  request.name(request.name(hasFlags ? fuse_rename2_in.sizeof : fuse_rename_in.sizeof, name), otherName);
  if (c.slot.get(SLOT.step) === RECORDED) return 0;
  if (flags & ~(RENAME_NOREPLACE | RENAME_EXCHANGE)) return -EINVAL;
  if (name.length > NAME_MAX || otherName.length > NAME_MAX) return -ENAMETOOLONG;
  if (isControl(parent, name) || isControl(newParent, otherName)) return -EPERM;

  c.lock();
  while (!c.claims.tryPaths(TAKES | RENAMES, parent, name.hash, newParent, otherName.hash));
  const named = c.links.pathOf(parent, from) && c.links.pathOf(newParent, to);
  c.unlock();
  if (!named) return -ENOENT;
  from.push(name.bytes, name.start, name.length);
  to.push(otherName.bytes, otherName.start, otherName.length);
  const isDone = pool.repeating && resume(pool, c.slot, from, to);
  if (typeof isDone === "number") return isDone;
  if (isDone) return recordResumed(c, newParent, (flags & RENAME_EXCHANGE) !== 0);
  const [sources, found] = [copiesOrNone(c, from), copiesOrNone(c, to)];
  if (typeof sources === "number") return sources;
  if (typeof found === "number") return found;
  const targets = flags & RENAME_EXCHANGE ? found : realTargets(pool, { from, sources, to, targets: found });
  c.slot.changing();

  const renaming: Renaming = { from, sources, to, targets };
  if (flags & RENAME_EXCHANGE) return exchange(pool, renaming, c.slot) || record(c, newParent, true, null);
  const remnant = Remnant.of(c, newParent, otherName, to, targets, true);
  let status = renameCopies(pool, renaming, (flags & RENAME_NOREPLACE) === 0, c.slot);
  const bySymlink = status === -EXDEV && (status = renameBySymlink(pool, renaming, c.slot)) === 0;
  if (status < 0) return remnant?.abandon(status) ?? status;
  const moved = c.locked(() => c.links.child(parent, name));
  status = record(c, newParent, false, remnant);
  freeSpace(c, targets);
  // The kernel takes the new name for the old file. Asking for its attributes sets it right.
  if (bySymlink && moved !== 0) c.device.invalidate(moved);
  return status;
}

/** Ends a rename that a server which died had made on the branches, perhaps by a symlink. */
function recordResumed(c: Context, newParent: number, exchanged: boolean): Status {
  const moved = c.locked(() => c.links.child(c.request.node, c.name));
  const status = record(c, newParent, exchanged, null);
  if (moved !== 0 && c.pool.settings.renameExdev !== "passthrough") c.device.invalidate(moved);
  return status;
}

/** A removed file's space is free only once we close it, and the caller may be about to use it. */
function freeSpace({ pool }: Context, removed: Copy[]): void {
  if (removed.length > 1 || (removed.length === 1 && removed[0].stat.blocks > SMALL_BLOCKS)) pool.opened.closeFrom(0);
}

function copiesOrNone({ pool }: Context, path: PoolPath): Copy[] | Status {
  const copies = copiesToRemove(pool, path);
  return copies === -ENOENT ? [] : copies;
}

/** Makes the tree of names follow a rename. */
function record(c: Context, newParent: number, exchanged: boolean, remnant: Remnant | null): Status {
  const { links, nodes, name, otherName, tables: { words } } = c;
  const parent = c.request.node;
  c.lock();
  c.slot.note(SLOT.step, RECORDED);
  remnant?.keep();
  const [oldLink, replacedLink] = [links.find(parent, name), links.find(newParent, otherName)];
  const [moved, replaced] = [oldLink && words[oldLink + LINK.node], replacedLink && words[replacedLink + LINK.node]];
  const forward = moved && links.prepare(otherName);
  const backward = exchanged && replaced ? links.prepare(name) : 0;
  if (oldLink !== 0) links.detach(oldLink);
  if (replacedLink !== 0) links.detach(replacedLink);
  if (forward !== 0) links.attach(forward, newParent, otherName, moved);
  if (backward !== 0) links.attach(backward, parent, name, replaced);
  nodes.releaseIfUnused(replaced);
  c.unlock();
  return moved !== 0 && forward === 0 ? -ENOMEM : 0;
}

function isControl(parent: number, { bytes, start, length }: Name): boolean {
  return parent === FUSE_ROOT_ID && isControlName(bytes, start, length);
}
