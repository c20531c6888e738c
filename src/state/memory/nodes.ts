import { S_IFDIR, S_IFMT, S_IFREG } from "../../../ffi/constants.ts";
import { type Fd, NO_FD } from "../../../ffi/descriptor.ts";
import { Errno, type Failure } from "../../../ffi/errno.ts";
import type { Stat } from "../../../ffi/stat.ts";
import { CONTROL_NODE, type Identity, keyOfStat } from "../ids.ts";
import type { Name, Sharing } from "../name.ts";
import { CHAIN, HashIndex } from "./hash_index.ts";
import { HEADER, INODE_BUCKETS, MAX_NODES, NODE_WORDS, NODES } from "./layout.ts";
import { LINK, type Links } from "./links.ts";
import { hasIdentity, HELD, IDENTITY, INDEXED, NODE, nodeAt } from "./node_record.ts";
import { RECORD, Records } from "./records.ts";
import type { Tables } from "./tables.ts";

/** What a freed node leaves to be let go of once the lock is free. */
export interface Leftover {
  /** NO_FD if none. */
  readonly fd: Fd;
  /** What the supervisor holds it under, if it does. */
  readonly heldAs: string | null;
}

/** The inodes that the kernel holds. All of it needs the lock, except reading a field of a node in use. */
export class Nodes {
  readonly records: Records;
  readonly leftovers: Leftover[] = [];
  /** Seconds for which a node outlives the kernel's interest in it. */
  remembered = 0;
  readonly #byInode: HashIndex;
  readonly #words: Int32Array;

  constructor(private readonly tables: Tables, private readonly links: Links) {
    this.records = new Records(tables, HEADER.nodeRecords, NODES, NODE_WORDS, MAX_NODES);
    this.#byInode = new HashIndex(tables, HEADER.inodesIndex, INODE_BUCKETS);
    this.#words = tables.words;
  }

  /** Makes the root and the control file, which are never freed. */
  plant(): void {
    for (const type of [S_IFDIR, S_IFREG]) this.set(this.records.allocate(), NODE.kind, type);
  }

  get(node: number, field: number): number {
    return this.#words[nodeAt(node) + field];
  }

  set(node: number, field: number, value: number): void {
    this.tables.set(nodeAt(node) + field, value);
  }

  flag(node: number, flag: number, on: boolean): void {
    this.set(node, NODE.kind, on ? this.get(node, NODE.kind) | flag : this.get(node, NODE.kind) & ~flag);
  }

  typeOf(node: number): number {
    return this.get(node, NODE.kind) & S_IFMT;
  }

  is(node: number, stat: Stat): boolean {
    return hasIdentity(this.#words, nodeAt(node) + NODE.identity, stat);
  }

  /** Names a node for as long as the pool is mounted, though its number is reused. */
  label(node: number): string {
    return `node ${node} ${this.get(node, RECORD.generation)}`;
  }

  /** NO_FD if it has none. */
  orphanFdOf(node: number): Fd {
    return this.get(node, NODE.orphanEpoch) === this.#words[HEADER.epoch] ? this.get(node, NODE.orphanFd) as Fd : NO_FD;
  }

  setOrphanFd(node: number, fd: Fd): void {
    this.set(node, NODE.orphanFd, fd);
    this.set(node, NODE.orphanEpoch, fd < 0 ? 0 : this.#words[HEADER.epoch]);
  }

  /**
   * The node for a name that the kernel is about to be given, counted as looked up.
   * @param known The node that it must be, or 0.
   */
  enter(parent: number, name: Name, stat: Stat, branch: number, sharing: Sharing, known = 0): number | Failure {
    const { links } = this;
    const old = links.find(parent, name);
    const former = old === 0 ? 0 : this.#words[old + LINK.node];
    let node = former;
    if (
      former === 0 ||
      (known !== former && (known !== 0 || sharing === "new" || !this.#continues(former, stat, branch, sharing)))
    ) {
      const link = links.prepare(name);
      if (link === 0) return Errno.ENOMEM;
      node = known || (sharing === "links" ? this.#twinOf(stat) : 0) || this.#create(stat, branch, sharing);
      if (node === 0) {
        links.discard(link);
        return Errno.ENOMEM;
      }
      if (old !== 0) links.detach(old);
      links.attach(link, parent, name, node);
    } else if (!this.is(node, stat)) {
      this.identify(node, stat, branch);
    }
    this.tables.add(nodeAt(node) + NODE.lookups, 1);
    if (former !== 0 && former !== node) this.releaseIfUnused(former);
    return node;
  }

  /** Records which copy a node stands for. */
  identify(node: number, stat: Stat, branch: number): void {
    this.set(node, NODE.branch, branch);
    if (!stat.isDirectory) this.index(node, stat);
  }

  /** Makes a node the one that {@link withIdentity} finds. */
  index(node: number, stat: Identity): void {
    this.unindex(node);
    this.set(node, NODE.identity + IDENTITY.dev, stat.dev);
    this.set(node, NODE.identity + IDENTITY.inoLow, stat.inoLow);
    this.set(node, NODE.identity + IDENTITY.inoHigh, stat.inoHigh);
    this.set(node, NODE.identity + IDENTITY.birth, stat.birth);
    this.#byInode.insert(nodeAt(node) + NODE.chain, keyOfStat(stat));
    this.flag(node, INDEXED, true);
  }

  /** For a file that is gone: its inode number may be given to another. */
  unindex(node: number): void {
    if ((this.get(node, NODE.kind) & INDEXED) === 0) return;
    this.#byInode.remove(nodeAt(node) + NODE.chain);
    this.flag(node, INDEXED, false);
  }

  /** A node that stands for the file, or 0. With `after`, the next such node. */
  withIdentity(stat: Identity, after = 0): number {
    const words = this.#words;
    let chain = after === 0 ? this.#byInode.first(keyOfStat(stat)) : words[nodeAt(after) + NODE.chain + CHAIN.next];
    while (chain !== 0 && !hasIdentity(words, chain - NODE.chain + NODE.identity, stat)) {
      chain = words[chain + CHAIN.next];
    }
    return chain === 0 ? 0 : (chain - NODE.chain - NODES) / NODE_WORDS | 0;
  }

  /** Takes a link out of the tree, and frees what only it kept. */
  unlink(link: number): void {
    const [node, parent] = [this.#words[link + LINK.node], this.#words[link + LINK.parent]];
    this.links.detach(link);
    this.releaseIfUnused(node);
    this.releaseIfUnused(parent);
  }

  forget(node: number, lookups: number): void {
    if (node <= CONTROL_NODE || !this.records.has(node)) return;
    this.set(node, NODE.lookups, Math.max(0, this.get(node, NODE.lookups) - lookups));
    if (this.remembered > 0) this.set(node, NODE.forgottenAt, Date.now() / 1000);
    this.releaseIfUnused(node);
  }

  /** Frees a node that nothing refers to, and in turn its directories. It must come last in a change. */
  releaseIfUnused(first: number): void {
    const { links, tables } = this;
    let others: number[] | undefined;
    for (let node = first; node !== 0;) {
      let parent = 0;
      if (this.#isUnused(node)) {
        for (let link; (link = links.firstOf(node)) !== 0; tables.checkpoint()) {
          if (parent !== 0) (others ??= []).push(parent);
          parent = this.#words[link + LINK.parent];
          links.detach(link);
        }
        this.#free(node);
      }
      node = parent || (others?.pop() ?? 0);
    }
  }

  #isUnused(node: number): boolean {
    if (node <= CONTROL_NODE || !this.records.has(node)) return false;
    if (this.get(node, NODE.lookups) | this.get(node, NODE.children) | this.get(node, NODE.firstHandle)) return false;
    if (this.remembered === 0 || this.links.firstOf(node) === 0) return true;
    return Date.now() / 1000 - (this.get(node, NODE.forgottenAt) >>> 0) > this.remembered;
  }

  #free(node: number): void {
    const fd = this.orphanFdOf(node);
    const held = (this.get(node, NODE.kind) & HELD) !== 0;
    if (fd >= 0 || held) this.leftovers.push({ fd, heldAs: held ? this.label(node) : null });
    this.unindex(node);
    this.records.free(node);
  }

  /** Whether what a name now leads to is still the same thing to programs. */
  #continues(node: number, stat: Stat, branch: number, sharing: Sharing): boolean {
    if (this.typeOf(node) !== stat.type) return false;
    const onlyName = this.#words[this.links.firstOf(node) + LINK.sibling] === 0;
    if (stat.isDirectory || this.is(node, stat)) return onlyName || sharing === "links";
    return branch !== this.get(node, NODE.branch) && onlyName && this.get(node, NODE.firstHandle) === 0;
  }

  /** With one link and nothing holding it open, an equal inode number may be that of a file since deleted. */
  #twinOf(stat: Stat): number {
    const twin = stat.isDirectory ? 0 : this.withIdentity(stat);
    if (twin === 0) return 0;
    const alive = stat.nlink > 1 || this.get(twin, NODE.firstHandle) !== 0 || this.orphanFdOf(twin) >= 0;
    if (alive && this.typeOf(twin) === stat.type) return twin;
    this.unindex(twin);
    return 0;
  }

  #create(stat: Stat, branch: number, sharing: Sharing): number {
    const node = this.records.allocate();
    if (node === 0) return 0;
    if (sharing === "new") { for (let stale; (stale = this.withIdentity(stat)) !== 0;) this.unindex(stale); }
    this.set(node, NODE.kind, stat.type);
    this.identify(node, stat, branch);
    return node;
  }

  /** A node for a file with no name, counted as looked up. */
  enterNameless(stat: Stat, branch: number): number | Failure {
    const node = this.#create(stat, branch, "new");
    if (node !== 0) this.set(node, NODE.lookups, 1);
    return node || Errno.ENOMEM;
  }
}
