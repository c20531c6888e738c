import type { Status } from "../../ffi/errno.ts";
import { Stat } from "../../ffi/stat.ts";
import type { PoolPath } from "../branches/path.ts";
import { Copy } from "../union/copy.ts";
import type { Context } from "./context.ts";
import { retireNumber } from "./directory_numbers.ts";
import { isOnLocalDisk } from "./locality.ts";
import { LINK, type Name } from "./state/links.ts";
import { HELD, NODE } from "./state/node_record.ts";

/** A larger file that nobody has open is let go of at once, so that its space is free when `unlink` returns. */
export const SMALL_BLOCKS = 128;

/**
 * What a node keeps of a file that is about to lose its name: a descriptor, until the kernel forgets the node. It
 * serves working directories, O_PATH descriptors, and an open whose lookup came just before. If the file is open, the
 * supervisor gets one too, before the name goes, since no later server could find the file.
 */
export class Remnant {
  private constructor(
    private readonly c: Context,
    private readonly node: number,
    private readonly path: PoolPath,
    private readonly copy: Copy,
    private readonly keepsDescriptor: boolean,
  ) {}

  /** Null if the name has no node, or none of `copies` is the node's. The name must be claimed. */
  static of(c: Context, parent: number, name: Name, path: PoolPath, copies: Copy[], replaced: boolean): Remnant | null {
    const { nodes, handles } = c;
    c.lock();
    const link = c.links.find(parent, name);
    const node = link && c.tables.words[link + LINK.node];
    const handle = node && nodes.get(node, NODE.firstHandle);
    const onlyName = node !== 0 && c.tables.words[c.links.firstOf(node) + LINK.sibling] === 0;
    let copy: Copy | undefined;
    for (let i = 0; node !== 0 && !copy && i < copies.length; i++) {
      const { stat } = copies[i];
      const isOwn = handle !== 0 ? handles.is(handle, stat) : stat.isDirectory || nodes.is(node, stat);
      if (isOwn && stat.type === nodes.typeOf(node)) copy = copies[i];
    }
    const holds = copy !== undefined && handle !== 0 && onlyName;
    if (holds) nodes.flag(node, HELD, true);
    c.unlock();
    if (!copy) return null;
    if (holds) c.holder.hold(nodes.label(node), copy.fd);
    // Elsewhere, as on NFS, a descriptor would keep a hidden name in the directory.
    const worthIt = holds || (onlyName && (replaced || copy.stat.blocks <= SMALL_BLOCKS) && isOnLocalDisk(copy));
    return new Remnant(c, node, path, copy, worthIt);
  }

  /** The name has gone. Needs the lock. */
  keep(): void {
    const { c: { nodes, pool }, node, copy } = this;
    if (!nodes.records.has(node)) return;
    if (copy.stat.isDirectory) this.#rememberDirectory();
    else if (copy.stat.nlink <= 1 && !copy.followed) nodes.unindex(node);
    if (!this.keepsDescriptor || nodes.remnantOf(node) >= 0) return;
    nodes.setRemnant(node, pool.opened.keep(copy.fd));
    nodes.set(node, NODE.branch, copy.branch.id);
  }

  /** Somebody may be in it, or have it open, and we cannot know. This much needs no descriptor. */
  #rememberDirectory(): void {
    const { c, node, copy: { stat } } = this;
    c.nodes.set(node, NODE.removed, stat.mode);
    c.nodes.set(node, NODE.removed + 1, stat.uid);
    c.nodes.set(node, NODE.removed + 2, stat.gid);
    if (c.numbers.usesPath(true)) c.numbers.ofPath(this.path);
    else c.numbers.ofFile(this.copy.branch, stat);
    retireNumber(c, node);
  }

  /** The name has stayed. Passes the failure on. */
  abandon(status: Status): Status {
    const { c, node } = this;
    if (c.nodes.get(node, NODE.kind) & HELD && c.nodes.remnantOf(node) < 0) {
      c.locked(() => c.nodes.flag(node, HELD, false));
      c.holder.drop(c.nodes.label(node));
    }
    return status;
  }
}

/** What is left to show of a removed directory that has no descriptor. Null for any other node. */
export function removedDirectory({ nodes, pool }: Context, node: number): Copy | null {
  const [mode, uid, gid] = [0, 1, 2].map((word) => nodes.get(node, NODE.removed + word));
  const branch = pool.branchById(nodes.get(node, NODE.branch));
  return mode === 0 ? null : new Copy(branch, -1, Object.assign(new Stat(), { mode, uid, gid }));
}
