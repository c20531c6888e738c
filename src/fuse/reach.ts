/** From a request's node to a path, or to the file itself. */
import { NAME_MAX, S_IFDIR } from "../../ffi/constants.ts";
import { EIO, ENAMETOOLONG, ENOENT, ESTALE, type Failure, type Status } from "../../ffi/errno.ts";
import { statOf } from "../../ffi/stat.ts";
import type { SearchFunction } from "../config/settings.ts";
import { isAbsence } from "../errors/kinds.ts";
import { Copy } from "../union/copy.ts";
import { examine } from "../union/locate.ts";
import { copiesOf, find } from "../union/search.ts";
import type { Context } from "./context.ts";
import { reopenHandle } from "./reopen.ts";
import { USES } from "./state/claims.ts";
import { HANDLE } from "./state/handles.ts";
import { LINK } from "./state/links.ts";
import { keyOfStat, NODE } from "./state/node_record.ts";

/** Claims `c.name` in the request's directory, and puts its path in `c.path`. */
export function claimChild(c: Context, mode: number): Status {
  const { name, path } = c;
  if (name.length > NAME_MAX) return -ENAMETOOLONG;
  const parent = c.request.node;
  c.lock();
  while (!c.claims.tryPaths(mode, parent, name.hash));
  const named = c.links.pathOf(parent, path);
  c.unlock();
  path.push(name.bytes, name.start, name.length);
  return named ? 0 : -ENOENT;
}

/** Claims a node, and puts its path in `c.path`. False if it has none. */
export function claimNode(c: Context, node: number, mode = USES): boolean {
  for (;;) {
    c.lock();
    while (!c.claims.tryPaths(mode, node, 0));
    const link = c.links.firstOf(node);
    const named = c.links.pathOf(node, c.path);
    const hasOthers = link !== 0 && c.tables.words[link + LINK.sibling] !== 0;
    c.unlock();
    if (!hasOthers || (named && !hasLostName(c, node))) return named;
    dropName(c, node, link);
  }
}

/** One of a file's hard links may have been removed or replaced on the branch, while the request came by another. */
export function hasLostName(c: Context, node: number): boolean {
  const branch = c.pool.branchById(c.nodes.get(node, NODE.branch));
  if (branch.health.stalled) return false;
  const mark = c.pool.opened.mark;
  const copy = examine(c.pool, branch, c.path);
  c.pool.opened.closeFrom(mark);
  return typeof copy === "number" ? isAbsence(copy) : !c.nodes.is(node, copy.stat);
}

/** Takes a node's first link away, if that is still `link`. */
export function dropName(c: Context, node: number, link: number = c.links.firstOf(node)): void {
  c.lock();
  if (link !== 0 && c.links.firstOf(node) === link) c.nodes.unlink(link);
  c.unlock();
}

/** The file that is open on a node, or that it kept when it lost its name. Null if there is neither. */
export function borrowFile(c: Context, node: number): Copy | Failure | null {
  const { nodes, handles } = c;
  for (let reopened = 0;;) {
    c.lock();
    const handle = nodes.get(node, NODE.firstHandle);
    let fd = handle === 0 ? -1 : handles.descriptorOf(handle);
    if (handle !== 0 && fd < 0 && handle !== reopened) {
      c.unlock();
      reopenHandle(c, reopened = handle);
      continue;
    }
    const branchId = fd < 0 ? nodes.get(node, NODE.branch) : handles.get(handle, HANDLE.branch);
    if (fd >= 0) c.claims.borrow(fd);
    else if (c.links.firstOf(node) === 0) fd = nodes.remnantOf(node);
    c.unlock();
    if (fd < 0) return null;
    const branch = c.pool.branchById(branchId);
    if (branch.health.stalled) return -EIO;
    branch.enter();
    const stat = statOf(fd);
    if (typeof stat === "number") return stat;
    const copy = new Copy(branch, fd, stat);
    copy.restricted = !c.pool.settings.kernelPermissionsCheck || !(stat.isDirectory || nodes.is(node, stat));
    return copy;
  }
}

/** The copy that a search function uses for a node. It claims the node's path. */
export function findNode(c: Context, node: number, use: SearchFunction): Copy | Failure {
  const copy = claimNode(c, node) ? find(c.pool, use, c.path) : -ENOENT;
  if (typeof copy === "number" ? copy !== -ENOENT : !isAnother(c, node, copy)) return copy;
  return borrowFile(c, node) ?? (typeof copy === "number" ? gone(c, node) : -ESTALE);
}

/** The copies that a change to a node applies to. It claims the path, and waits for a move of the file to end. */
export function copiesToChange(c: Context, node: number): Copy[] | Failure {
  for (const mark = c.pool.opened.mark;; c.pool.opened.closeFrom(mark)) {
    let copies = claimNode(c, node) ? copiesOf(c.pool, c.path) : -ENOENT;
    if (typeof copies === "number" ? copies === -ENOENT : !includesNode(c, node, copies)) {
      const file = borrowFile(c, node) ?? gone(c, node);
      copies = typeof file === "number" ? file : [file];
    }
    if (typeof copies === "number") return copies;
    const own = copies.find(({ stat }) => c.nodes.is(node, stat)) ?? copies[0];
    if (claimChange(c, keyOfStat(own.stat))) return copies;
  }
}

/** If it returns false it has waited for a move and given up its claims, and the caller must start again. */
export function claimChange(c: Context, key: number): boolean {
  c.lock();
  const granted = c.claims.tryChange(key);
  c.unlock();
  if (granted) c.slot.changing();
  return granted;
}

/** Whether a node's path has come to lead to something else than the node, other than a copy on another branch. */
export function isAnother(c: Context, node: number, { stat, branch }: Copy): boolean {
  const type = c.nodes.typeOf(node);
  if (stat.isDirectory || type === S_IFDIR) return stat.type !== type;
  return branch.id === c.nodes.get(node, NODE.branch) && !c.nodes.is(node, stat);
}

function includesNode(c: Context, node: number, copies: Copy[]): boolean {
  if (c.nodes.typeOf(node) === S_IFDIR) return copies.some(({ stat }) => stat.isDirectory);
  const handle = c.nodes.get(node, NODE.firstHandle);
  return copies.some(({ stat }) => c.nodes.is(node, stat) || (handle !== 0 && c.handles.is(handle, stat)));
}

/** The error for a node that cannot be found. ESTALE makes the kernel look the name up again. */
export function gone(c: Context, node: number): Failure {
  if (isOutOfReach(c, node)) return -EIO;
  if (c.nodes.typeOf(node) !== S_IFDIR) return -ESTALE;
  return c.pool.failsForAbsence ? -EIO : -ENOENT;
}

/** Whether the node was last seen on a branch that is not answering, so that nobody can say that it is gone. */
export function isOutOfReach(c: Context, node: number): boolean {
  const branch = c.pool.branchById(c.nodes.get(node, NODE.branch));
  return c.pool.branches.includes(branch) && (branch.health.stalled || c.pool.faulted === branch);
}
