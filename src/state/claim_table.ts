import type { CString } from "../../ffi/bytes.ts";
import type { PoolPath } from "../branches/path.ts";
import { type FileKey, type LinkId, NO_LINK, type NodeId } from "./ids.ts";
import { type Claims, LISTS, RENAMES, TAKES, USES } from "./memory/claims.ts";
import { HEADER } from "./memory/layout.ts";
import { LINK, type Links } from "./memory/links.ts";
import type { WorkerTables } from "./memory/worker_tables.ts";
import { Name } from "./name.ts";

/** What a request does with a path, and so who must wait for it. */
export const PURPOSE = {
  /** Relies on the path. Removing or renaming anything on it waits. */
  use: USES,
  /** Also reads the directory on several branches, so renames in it wait too. */
  list: USES | LISTS,
  /** Takes the name away, and waits for all who use it or anything below it. */
  remove: TAKES,
  rename: TAKES | RENAMES,
} as const;

export type Purpose = number;

/**
 * Keeps the requests in flight out of each other's way. A method waits until its claim is granted, and the claim lasts
 * until the reply. A request has one claim on paths at a time: a second takes the place of the first.
 */
export class ClaimTable {
  /** After {@link node}: the name that the path goes through if the node has others, and otherwise NO_LINK. */
  oneOfSeveral: LinkId = NO_LINK;
  readonly #shared: WorkerTables;
  readonly #claims: Claims;
  readonly #links: Links;

  constructor(shared: WorkerTables) {
    this.#shared = shared;
    this.#claims = shared.claims;
    this.#links = shared.links;
  }

  /** Claims a name in a directory, and fills in its path. False if the directory has none. */
  child(purpose: Purpose, parent: NodeId, name: Name, path: PoolPath): boolean {
    this.#shared.lock();
    while (!this.#claims.tryPaths(purpose, parent, name.hash));
    const named = this.#links.pathOf(parent, path);
    this.#shared.unlock();
    path.push(name.bytes, name.start, name.length);
    return named;
  }

  /** Claims a node, and fills in its path. False if it has none. */
  node(purpose: Purpose, node: NodeId, path: PoolPath): boolean {
    const links = this.#links;
    this.#shared.lock();
    while (!this.#claims.tryPaths(purpose, node, 0));
    const named = links.pathOf(node, path);
    this.oneOfSeveral = links.hasSeveral(node) ? links.firstOf(node) as LinkId : NO_LINK;
    this.#shared.unlock();
    return named;
  }

  /** Claims a node's name in order to give it another file, and fills in its path. False if it has none. */
  nameOf(node: NodeId, path: PoolPath): boolean {
    const [links, { words }] = [this.#links, this.#shared.tables];
    this.#shared.lock();
    let link: number;
    do link = links.firstOf(node); while (
      link !== 0 && !this.#claims.tryPaths(TAKES, words[link + LINK.parent], words[link + LINK.nameHash])
    );
    const named = links.pathOf(node, path);
    this.#shared.unlock();
    return named;
  }

  /** Claims both names of a rename, and fills in their paths. False if either directory has none. */
  rename(parent: NodeId, name: Name, from: PoolPath, newParent: NodeId, newName: Name, to: PoolPath): boolean {
    this.#shared.lock();
    while (!this.#claims.tryPaths(PURPOSE.rename, parent, name.hash, newParent, newName.hash));
    const named = this.#links.pathOf(parent, from) && this.#links.pathOf(newParent, to);
    this.#shared.unlock();
    from.push(name.bytes, name.start, name.length);
    to.push(newName.bytes, newName.start, newName.length);
    return named;
  }

  /** Claims a node and a new name for it, and fills in their paths. Says which of the two has none, if any. */
  link(node: NodeId, source: PoolPath, parent: NodeId, name: Name, target: PoolPath): "source" | "target" | null {
    this.#shared.lock();
    while (!this.#claims.tryPaths(USES, node, 0, parent, name.hash));
    const named = this.#links.pathOf(node, source);
    const placed = this.#links.pathOf(parent, target);
    this.#shared.unlock();
    target.push(name.bytes, name.start, name.length);
    return !placed ? "target" : named ? null : "source";
  }

  /** Claims to change a file. If it returns false it has waited for a move and given up its claims: start again. */
  change(key: FileKey): boolean {
    this.#shared.lock();
    const granted = this.#claims.tryChange(key);
    this.#shared.unlock();
    if (granted) this.#shared.slot.changing();
    return granted;
  }

  /** Keeps everybody off the names in `taken`, and keeps the directories in `above` from being renamed or listed. */
  switching(taken: readonly CString[], above: readonly CString[]): void {
    const scratch = new Name(this.#shared.tables.words[HEADER.seed]);
    const hashOf = (name: CString): number => scratch.set(name, 0, name.length - 1).hash;
    const hashes = taken.map(hashOf);
    const used = [...hashes, ...above.map(hashOf)];
    this.#shared.locked(() => this.#claims.claimSwitch(hashes, used));
  }

  /** Gives up the other claims, and runs `work` with every change to a file held back. */
  whileFrozen<T>(key: FileKey, work: () => T): T {
    this.#shared.slot.changing();
    this.#shared.locked(() => this.#claims.freeze(key));
    try {
      return work();
    } finally {
      this.#shared.tables.abandonChange();
      this.thaw();
    }
  }

  /** Ends a freeze that this request had when its last server died. */
  thaw(): void {
    this.#shared.locked(() => this.#claims.thaw());
  }

  /** Gives up all but a freeze, ahead of the reply. */
  release(): void {
    this.#shared.locked(() => this.#claims.release());
  }
}
