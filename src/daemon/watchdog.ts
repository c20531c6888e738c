import { Futex, sleep, trimAllocator } from "../../ffi/memory.ts";
import { isReadable } from "../../ffi/socket.ts";
import { Backlog } from "../fuse/state/backlog.ts";
import { Claims } from "../fuse/state/claims.ts";
import { HEADER, MAX_WORKERS } from "../fuse/state/layout.ts";
import { Links } from "../fuse/state/links.ts";
import { type Published, readPublished } from "../fuse/state/published.ts";
import { ACTIVITY, healthOf, PHASE, SLOT, type Slot } from "../fuse/state/slot.ts";
import type { Tables } from "../fuse/state/tables.ts";
import type { Log } from "../union/pool.ts";
import type { Crew } from "./crew.ts";

const TICK_MILLISECONDS = 5;
const TICKS_A_TURN = 16;
/** Starting a worker costs much more than waking one, so the others must have been stuck for longer. */
const START_AFTER_MILLISECONDS = 20;
const SLOW_MILLISECONDS = 200;
/** A disk that spins up is slow too, and not worth a word. */
const REPORT_MILLISECONDS = 30_000;
/** With this many workers stuck in slow branches, further requests for those wait in the backlog. */
const MOST_STUCK = 16;
/** With nothing in hand for this many ticks, it sleeps until a worker has a request. */
const IDLE_TICKS = 20;

/** Watches the workers from outside, since one that is stuck in a branch can say nothing. */
export class Watchdog {
  /** By slot: what it was doing at the last look, and since when. */
  readonly #marks = new Int32Array(MAX_WORKERS);
  readonly #since = new Float64Array(MAX_WORKERS);
  /** The branches that are slow, and whether that has been logged. */
  readonly #troubled = new Map<number, boolean>();
  readonly #backlog: Backlog;
  #lastRetry = 0;
  #hadCompany = false;
  #published: Published & { version: number };

  constructor(
    private readonly tables: Tables,
    private readonly device: number,
    private readonly crew: Crew,
    private readonly log: Log,
  ) {
    this.#published = readPublished(tables);
    this.#backlog = new Backlog(tables);
  }

  async run(): Promise<never> {
    const { words } = this.tables;
    const asleep = new Futex(words, HEADER.watchdogAsleep);
    for (let idle = 0, trimmedAt = 0, ticks = 0;; ticks++) {
      // A turn of the event loop costs ten times what a plain sleep does. It is for signals, messages and new workers.
      const turns = ticks % TICKS_A_TURN === 0 || this.crew.count(ACTIVITY.starting) > 0 ||
        words[HEADER.stopping] !== 0;
      if (turns) this.crew.succeedTheStuck();
      if (turns && this.crew.isShort) this.crew.keepUp(this.#published.settings);
      if (turns) await new Promise((resolve) => setTimeout(resolve, TICK_MILLISECONDS));
      else sleep(TICK_MILLISECONDS);
      idle = this.#look(performance.now()) ? 0 : idle + 1;
      if (idle < IDLE_TICKS) continue;
      if (trimmedAt !== words[HEADER.slotsUsed]) trimAllocator();
      trimmedAt = words[HEADER.slotsUsed];
      Atomics.store(words, HEADER.watchdogAsleep, 1);
      if (!this.crew.isBusy) await asleep.waitAside(1);
      words[HEADER.watchdogAsleep] = idle = 0;
    }
  }

  /** Returns whether anything is going on. */
  #look(now: number): boolean {
    const { crew, tables: { words } } = this;
    if (words[HEADER.settingsVersion] !== this.#published.version) {
      this.#published = readPublished(this.tables);
      crew.keepUp(this.#published.settings);
    }
    if (words[HEADER.company] > 0 && !this.#hadCompany) {
      this.#hadCompany = true;
      crew.keepUp(this.#published.settings);
    }
    words[HEADER.callerChanges] = 0;
    if (words[HEADER.company] > 0) words[HEADER.company]--;
    let [active, stuck, slow, shortestWait] = [false, 0, 0, Infinity];
    let waits: Map<number, number> | undefined;
    for (let index = 0; index < words[HEADER.slotsUsed]; index++) {
      const slot = crew.slots[index];
      const mark = slot.get(SLOT.served) + slot.get(SLOT.calls) | 0;
      const busy = slot.get(SLOT.activity) === ACTIVITY.busy;
      active ||= busy || mark !== this.#marks[index];
      if (mark !== this.#marks[index] || !busy) [this.#marks[index], this.#since[index]] = [mark, now];
      if (!busy) continue;
      const waited = now - this.#since[index];
      const branch = slot.get(SLOT.branch) - 1;
      shortestWait = Math.min(shortestWait, waited);
      stuck++;
      if (branch >= 0 && waited >= SLOW_MILLISECONDS) {
        slow++;
        (waits ??= new Map()).set(branch, Math.max(waited, waits.get(branch) ?? 0));
      }
    }
    if (waits || this.#troubled.size > 0) this.#judge(waits ?? new Map());
    if (stuck > 0 && shortestWait > 0 && words[HEADER.readers] === 0) this.#relieve(stuck, shortestWait);
    words[HEADER.crowded] = Number(slow >= MOST_STUCK);
    return this.#tendBacklog(now) || active;
  }

  /** Returns whether any request is in the backlog. */
  #tendBacklog(now: number): boolean {
    const { crew, tables: { words } } = this;
    if (this.#backlog.isEmpty) return false;
    if (words[HEADER.crowded] === 0 || now - this.#lastRetry >= SLOW_MILLISECONDS) {
      this.#backlog.retryAll();
      this.#lastRetry = now;
    }
    // A worker that has had its request for a tick is stuck; any other will look at the backlog next.
    const atWork = crew.slots.some((slot, i) => slot.get(SLOT.activity) === ACTIVITY.busy && this.#since[i] === now);
    if (this.#backlog.hasReady && !atWork && crew.count(ACTIVITY.starting) === 0) crew.reinforce(1);
    return true;
  }

  /** Every worker is stuck. If requests are waiting, others must read them. */
  #relieve(stuck: number, waited: number): void {
    const { crew } = this;
    if (crew.count(ACTIVITY.starting) > 0 || !isReadable(this.device)) return;
    if (crew.count(ACTIVITY.parked) > 0 || waited >= START_AFTER_MILLISECONDS) crew.reinforce(Math.min(stuck, 8));
  }

  /** @param waits The longest that a call has been out, for each branch where that is long. */
  #judge(waits: Map<number, number>): void {
    const { settings: { branchTimeout }, knownPaths } = this.#published;
    for (const id of new Set([...waits.keys(), ...this.#troubled.keys()])) {
      const health = healthOf(this.tables, id);
      const waited = waits.get(id) ?? 0;
      const stalled = branchTimeout > 0 && waited >= branchTimeout * 1000;
      const reported = this.#troubled.get(id) ?? false;
      const reports = (stalled && !health.stalled) || (!reported && waited >= REPORT_MILLISECONDS);
      health.slow = waited > 0;
      health.stalled = stalled;
      if (reports) {
        const consequence = stalled ? "it is left out until it does" : "what needs it waits; see branch-timeout";
        this.log.info(`branch ${knownPaths[id]} has not answered for ${Math.round(waited / 1000)} s: ${consequence}`);
      }
      if (waited > 0) this.#troubled.set(id, reported || reports);
      else this.#troubled.delete(id);
      if (waited === 0 && reported) this.log.info(`branch ${knownPaths[id]} answers again`);
      if (waited === 0) Atomics.add(this.tables.words, HEADER.pathEpoch, 1);
      else for (const slot of this.crew.slots) this.#revoke(slot, id, stalled);
    }
  }

  /**
   * Gives a stuck request that has changed nothing to another worker, which leaves the branch out. Its caller holds the
   * kernel's lock on a directory, and everybody else would queue behind that.
   */
  #revoke(stuck: Slot, branch: number, stalled: boolean): void {
    const { tables } = this;
    const isRevocable = (): boolean =>
      stuck.get(SLOT.branch) === branch + 1 && stuck.requestLength > 0 &&
      (stuck.get(SLOT.phase) === PHASE.urgent || (stalled && stuck.get(SLOT.phase) === PHASE.revocable));
    if (!isRevocable()) return;
    tables.locked(() => {
      if (isRevocable() && this.#backlog.add(stuck, true)) new Claims(tables, new Links(tables), stuck).releasePaths();
    });
  }
}
