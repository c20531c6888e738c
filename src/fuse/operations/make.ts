/** New names, other than those of files that are opened at once. */
import { NAME_MAX } from "../../../ffi/constants.ts";
import { ENAMETOOLONG, ENOENT, EPERM, EXDEV, type Failure } from "../../../ffi/errno.ts";
import { fuse_entry_out, fuse_link_in, fuse_mkdir_in, fuse_mknod_in } from "../../../ffi/fuse_protocol.ts";
import type { Copy } from "../../union/copy.ts";
import { isForbiddenName, makeDirectory, makeNode, makeSymlink } from "../../union/create.ts";
import { linkBySymlink } from "../../union/exdev.ts";
import { link as linkCopies, linkCopy } from "../../union/link.ts";
import { examine } from "../../union/locate.ts";
import { copiesOf, find, restrictHidden } from "../../union/search.ts";
import { enter, prepareEntry, writeEntry } from "../attributes.ts";
import type { Context } from "../context.ts";
import { borrowFile, claimChild, claimNode, gone, isAnother } from "../reach.ts";
import { USES } from "../state/claims.ts";
import { CONTROL_NODE } from "../state/node_record.ts";

export function mkdir(c: Context): number {
  const { request } = c;
  request.name(fuse_mkdir_in.sizeof, c.name);
  return claimChild(c, USES) ||
    replyMade(c, makeDirectory(c.pool, c.path, request.int(fuse_mkdir_in.mode), request.int(fuse_mkdir_in.umask)));
}

export function mknod(c: Context): number {
  const { request } = c;
  request.name(fuse_mknod_in.sizeof, c.name);
  const [mode, umask] = [request.int(fuse_mknod_in.mode), request.int(fuse_mknod_in.umask)];
  return claimChild(c, USES) || replyMade(c, makeNode(c.pool, c.path, mode, umask, request.int(fuse_mknod_in.rdev)));
}

export function symlink(c: Context): number {
  const target = c.request.rest(c.request.name(0, c.name));
  const copy = claimChild(c, USES) || makeSymlink(c.pool, c.path, target);
  if (typeof copy === "number" || !copy.followed) return replyMade(c, copy);
  // The kernel must get a symlink now. Under `follow-symlinks` it is to ask again before it uses the name.
  return askAgain(c, replyMade(c, examine(c.pool, copy.branch, c.path)));
}

function replyMade(c: Context, copy: Copy | Failure): number {
  const node = typeof copy === "number" ? copy : enter(c, 0, c.name, c.path, copy, "new");
  return node < 0 ? node : fuse_entry_out.sizeof;
}

function askAgain({ reply }: Context, length: number): number {
  reply.duration(fuse_entry_out.entry_valid, fuse_entry_out.entry_valid_nsec, 0);
  reply.duration(fuse_entry_out.attr_valid, fuse_entry_out.attr_valid_nsec, 0);
  return length;
}

export function link(c: Context): number {
  const { request, pool, name, path: source, otherPath: target } = c;
  const node = request.int(fuse_link_in.oldnodeid);
  request.name(fuse_link_in.sizeof, name);
  if (node === CONTROL_NODE) return -EPERM;
  if (name.length > NAME_MAX) return -ENAMETOOLONG;
  const open = claimNode(c, node) ? null : borrowFile(c, node);
  c.lock();
  while (!c.claims.tryPaths(USES, node, 0, request.node, name.hash));
  const named = c.links.pathOf(node, source);
  const placed = c.links.pathOf(request.node, target);
  c.unlock();
  if (!placed) return -ENOENT;
  target.push(name.bytes, name.start, name.length);

  let shown = open ?? gone(c, node);
  let status: number;
  if (named) {
    const copies = copiesOf(pool, source);
    if (typeof copies === "number") return copies === -ENOENT ? gone(c, node) : copies;
    shown = restrictHidden(pool, copies);
    if (isAnother(c, node, shown)) return gone(c, node);
    status = linkCopies(pool, copies, target);
  } else {
    if (typeof shown === "number") return shown;
    status = isForbiddenName(pool, target) ? -EPERM : linkCopy(pool, shown, target);
  }
  if (status === -EXDEV && named) return replySymlinked(c, shown, linkBySymlink(pool, source, shown, target));
  const copy = status || find(pool, "getattr", target);
  if (typeof copy === "number") return copy;

  const sharing = prepareEntry(c, copy, target);
  const known = (sharing === "links" || !named) && c.nodes.is(node, copy.stat) ? node : 0;
  c.lock();
  const linked = c.nodes.enter(request.node, name, copy.stat, copy.branch.id, sharing, known);
  if (linked > 0) writeEntry(c, 0, linked, copy.stat, copy.branch, target);
  c.unlock();
  if (linked !== node) c.device.invalidate(node);
  return linked < 0 ? linked : fuse_entry_out.sizeof;
}

/** The kernel accepts only the source's type for a link, so it is shown that, and told to ask again. */
function replySymlinked(c: Context, source: Copy, made: Copy | Failure): number {
  if (typeof made === "number") return made;
  const node = enter(c, 0, c.name, c.otherPath, source, "none");
  return node < 0 ? node : askAgain(c, fuse_entry_out.sizeof);
}
