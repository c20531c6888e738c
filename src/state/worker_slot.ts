import { PAGE_SIZE } from "../../ffi/memory.ts";
import { threadExists, threadId } from "../../ffi/process.ts";
import type { BranchId } from "../branches/health.ts";
import { Backlog } from "./memory/backlog.ts";
import { Claims } from "./memory/claims.ts";
import { HEADER } from "./memory/layout.ts";
import { Links } from "./memory/links.ts";
import { ACTIVITY, PHASE, SLOT, Slot } from "./memory/slot.ts";
import type { Tables } from "./memory/tables.ts";

/** What a worker is doing. `vacant` means that the slot has none. */
export type Activity = keyof typeof ACTIVITY;

/** A worker's place in the shared memory, as the worker and the server's main thread see it between requests. */
export class WorkerSlot {
  readonly #tables: Tables;
  readonly #slot: Slot;

  constructor(tables: Tables, readonly index: number) {
    this.#tables = tables;
    this.#slot = new Slot(tables, index);
  }

  is(activity: Activity): boolean {
    return this.#slot.get(SLOT.activity) === ACTIVITY[activity];
  }

  become(activity: Activity): void {
    Atomics.store(this.#tables.words, this.#slot.at + SLOT.activity, ACTIVITY[activity]);
  }

  /** How many requests its workers have served. */
  get served(): number {
    return this.#slot.get(SLOT.served) >>> 0;
  }

  /** Changes with each request and each call, so that one long call can be told from many short ones. */
  get progress(): number {
    return this.#slot.get(SLOT.served) + this.#slot.get(SLOT.calls) | 0;
  }

  /** The branch that it is calling, or null. */
  get branch(): BranchId | null {
    const branch = this.#slot.get(SLOT.branch) - 1;
    return branch < 0 ? null : branch as BranchId;
  }

  /** Whether its last thread belonged to another server. */
  get isInherited(): boolean {
    return this.#slot.get(SLOT.thread) !== 0 && this.#slot.get(SLOT.process) !== Deno.pid;
  }

  /**
   * Whether its thread is one of a dead server's that is stuck in a call. The call may yet take effect, or fill the
   * slot's buffer, so its request must wait until the thread is gone.
   */
  get outlivesItsServer(): boolean {
    return this.isInherited && threadExists(this.#slot.get(SLOT.process), this.#slot.get(SLOT.thread));
  }

  /** Sets it aside for a worker that is about to start. */
  reserve(): void {
    const { words } = this.#tables;
    this.become("starting");
    words[HEADER.slotsUsed] = Math.max(words[HEADER.slotsUsed], this.index + 1);
  }

  /** Makes it this thread's. */
  occupy(): void {
    const [{ words }, slot] = [this.#tables, this.#slot];
    slot.set(SLOT.process, Deno.pid);
    slot.set(SLOT.thread, threadId());
    // If the kernel had to fault a page in as it copied a request, a SIGKILL just then would fail that request.
    const length = (words[HEADER.messageBytes] + 2 * PAGE_SIZE) / 4;
    for (let at = 0; at < length; at += PAGE_SIZE / 4) Atomics.add(words, slot.requestAt + at, 0);
  }

  vacate(): void {
    this.#slot.vacate();
  }

  /** The process that its request is for, or 0 for the kernel itself. */
  get callerPid(): number {
    return this.#slot.callerPid;
  }

  /** Says that its last call on a branch has returned, where no reply does. */
  leaveBranch(): void {
    this.#slot.callingNothing();
  }

  countRequest(): void {
    this.#tables.words[this.#slot.at + SLOT.served]++;
  }

  /** Takes the next request of the backlog that is worth another try. Returns whether there was one. */
  takeDeferred(): boolean {
    const backlog = new Backlog(this.#tables);
    return backlog.hasReady && backlog.takeInto(this.#slot);
  }

  /**
   * Gives a request that is stuck in `branch`, and has changed nothing, to another worker. Unless the branch is
   * `stalled`, that is only for a request that refuses to wait.
   */
  revoke(branch: BranchId, stalled: boolean): void {
    const [tables, slot] = [this.#tables, this.#slot];
    const isRevocable = (): boolean =>
      this.branch === branch && slot.requestLength > 0 &&
      (slot.get(SLOT.phase) === PHASE.urgent || (stalled && slot.get(SLOT.phase) === PHASE.revocable));
    if (!isRevocable()) return;
    tables.locked(() => {
      if (!isRevocable() || !new Backlog(tables).add(slot, true)) return;
      new Claims(tables, new Links(tables), slot).releasePaths();
    });
  }
}
