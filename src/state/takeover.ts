import type { Bytes } from "../../ffi/bytes.ts";
import { type Fd, NO_FD } from "../../ffi/descriptor.ts";
import { Errno, failed } from "../../ffi/errno.ts";
import { close } from "../../ffi/files.ts";
import { statOf } from "../../ffi/stat.ts";
import type { BranchId } from "../branches/health.ts";
import type { FdStore } from "./fd_store.ts";
import { ListingBoard } from "./listing_board.ts";
import { Backlog } from "./memory/backlog.ts";
import { Claims } from "./memory/claims.ts";
import { Handles } from "./memory/handles.ts";
import { HEADER } from "./memory/layout.ts";
import { Links } from "./memory/links.ts";
import { HELD, NODE } from "./memory/node_record.ts";
import { Nodes } from "./memory/nodes.ts";
import { readPublished } from "./memory/published.ts";
import { ACTIVITY, healthOf, PHASE, SLOT, Slot } from "./memory/slot.ts";
import type { Tables } from "./memory/tables.ts";
import { WorkerSlot } from "./worker_slot.ts";

/** What a new server must ask the kernel. */
export interface AwaitingKernel {
  /** Whether the request in these bytes is still to be served. `wasBegun` says that it arrived whole. */
  isOutstanding(request: Bytes, wasBegun: boolean): boolean;
}

/** A new server's hold on what the last one left. That one may have died at any instruction. */
export class Takeover {
  /** The slots whose requests are still to be answered. */
  readonly unfinished: number[] = [];
  readonly #nodes: Nodes;
  readonly #handles: Handles;

  /** Makes the tables sound. */
  constructor(private readonly tables: Tables, private readonly kernel: AwaitingKernel) {
    const { words } = tables;
    this.#nodes = new Nodes(tables, new Links(tables));
    this.#handles = new Handles(tables);
    tables.repair();
    words[HEADER.epoch]++;
    for (const word of [HEADER.stopping, HEADER.crowded, HEADER.readers, HEADER.readersWanted, HEADER.watchdogAsleep]) {
      words[word] = 0;
    }
    readPublished(tables).knownPaths.forEach((_, id) => {
      const health = healthOf(tables, id as BranchId);
      health.slow = health.stalled = false;
    });
    new Backlog(tables).retryAll();

    for (let index = 0; index < words[HEADER.slotsUsed]; index++) {
      const [slot, worker] = [new Slot(tables, index), new WorkerSlot(tables, index)];
      new ListingBoard(tables, slot).close();
      tables.locked(() => this.#claimsOf(slot).inherit());
      if (worker.outlivesItsServer) worker.become("busy");
      else if (this.reclaim(index)) this.unfinished.push(index);
    }
  }

  /** Frees the slot of a thread that is gone. Returns whether it has a request that is still to be answered. */
  reclaim(index: number): boolean {
    const slot = new Slot(this.tables, index);
    slot.set(SLOT.activity, ACTIVITY.vacant);
    slot.set(SLOT.thread, 0);
    slot.callingNothing();
    const isOurs = slot.requestLength !== 0 && slot.get(SLOT.phase) !== PHASE.revoked;
    if (isOurs && this.kernel.isOutstanding(slot.request, slot.get(SLOT.attempts) > 0)) return true;
    const claims = this.#claimsOf(slot);
    this.tables.locked(() => {
      slot.clear();
      claims.release();
      claims.thaw();
    });
    return false;
  }

  /** Gives a node or a handle the descriptor that was held under its label. Returns whether to go on holding it. */
  adopt(label: string, fd: Fd): boolean {
    const [nodes, handles] = [this.#nodes, this.#handles];
    const id = Number(label.split(" ")[1]);
    // A server that was stopped in the middle of a move may not have pointed the descriptor at the copy yet.
    const stat = label.startsWith("handle") ? statOf(fd) : Errno.ENOENT;
    return this.tables.locked(() => {
      if (nodes.records.has(id) && nodes.label(id) === label && nodes.get(id, NODE.kind) & HELD) {
        nodes.setOrphanFd(id, fd);
        return true;
      }
      const fits = !failed(stat) && handles.records.has(id) && handles.label(id) === label && handles.is(id, stat);
      if (fits) handles.setDescriptor(id, fd);
      else close(fd);
      return false;
    });
  }

  /** Has every open file held for the next server. The tables stay locked, so this server must end. */
  handOver(store: FdStore): void {
    // With the lock held for good, no descriptor can be closed and its number reused.
    this.tables.lock();
    for (const handle of this.#handles.files()) {
      const fd = this.#handles.descriptorOf(handle);
      if (fd !== NO_FD) store.hold(this.#handles.label(handle), fd);
    }
  }

  #claimsOf(slot: Slot): Claims {
    return new Claims(this.tables, new Links(this.tables), slot);
  }
}
