import { close } from "../../../ffi/files.ts";
import type { FdStore } from "../fd_store.ts";
import { Claims } from "./claims.ts";
import { Handles } from "./handles.ts";
import { Links } from "./links.ts";
import { Nodes } from "./nodes.ts";
import { SLOT, type Slot } from "./slot.ts";
import type { Tables } from "./tables.ts";

/** The tables as one worker changes them. Between `lock` and `unlock` is one change, which is whole or taken back. */
export class WorkerTables {
  readonly links: Links;
  readonly nodes: Nodes;
  readonly handles: Handles;
  readonly claims: Claims;

  constructor(readonly tables: Tables, readonly slot: Slot, readonly store: FdStore) {
    this.links = new Links(tables);
    this.nodes = new Nodes(tables, this.links);
    this.handles = new Handles(tables);
    this.claims = new Claims(tables, this.links, slot);
  }

  /** Throws `Revoked` if the request in hand has been given to another worker. */
  lock(): void {
    this.slot.lock();
  }

  /** Also lets go of what the freed nodes had open, which must not be done under the lock. */
  unlock(): void {
    const { leftovers } = this.nodes;
    // A move may be pointing one of these at its copy.
    for (let i = 0; i < leftovers.length; i++) if (leftovers[i].fd >= 0) this.claims.awaitReturn(leftovers[i].fd);
    this.tables.unlock();
    while (leftovers.length > 0) {
      const { fd, heldAs } = leftovers.pop()!;
      if (fd >= 0) close(fd);
      if (heldAs !== null) this.store.drop(heldAs);
    }
  }

  /** For code off the request path. */
  locked<T>(body: () => T): T {
    this.lock();
    const result = body();
    this.unlock();
    return result;
  }

  /** Makes the change under way the one that the request in hand was for, so that a replay does not make it again. */
  countApplied(): void {
    this.slot.note(SLOT.applied, this.slot.get(SLOT.applied) + 1);
  }
}
