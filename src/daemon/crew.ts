import { describeMapping, Futex } from "../../ffi/memory.ts";
import type { Settings } from "../config/settings.ts";
import { Device } from "../fuse/device.ts";
import { fetchersWanted } from "../fuse/fetching.ts";
import { areFree } from "../fuse/headroom.ts";
import { HEADER, MAX_WORKERS } from "../fuse/state/layout.ts";
import { readPublished } from "../fuse/state/published.ts";
import { ACTIVITY, SLOT, Slot } from "../fuse/state/slot.ts";
import type { Tables } from "../fuse/state/tables.ts";
import { isHaunted, reclaim } from "../fuse/takeover.ts";
import type { Log } from "../union/pool.ts";
import type { ServerStart } from "./handover.ts";

/** More readers than this only take turns with cold caches. Spares come when all are stuck in a branch. */
const MOST_AUTOMATIC_READERS = 8;
/** A worker keeps seven descriptors, and needs a few more while it starts. Deno ends the process if it gets none. */
const WORKER_DESCRIPTORS = 16;

/** What a worker is told when it starts. */
export interface WorkerStart extends ServerStart {
  readonly mapping: string;
  readonly index: number;
}

/** How many workers wait for requests while several callers use the pool. */
export function readersWanted({ readThreadCount, processThreadCount }: Settings): number {
  const cores = navigator.hardwareConcurrency;
  const count = (asked: number): number =>
    asked > 0 ? asked : Math.min(MOST_AUTOMATIC_READERS, Math.max(1, Math.floor(cores / (-asked || 1))));
  // A worker both reads and processes, so the larger wish counts. -1 is how mergerfs says "no threads to process".
  const processors = processThreadCount === -1 ? 0 : count(processThreadCount);
  return Math.min(MAX_WORKERS / 2, Math.max(count(readThreadCount), processors));
}

/** How many workers stay, however idle. */
export function workersKept(settings: Settings): number {
  return Math.min(MAX_WORKERS * 3 / 4, readersWanted(settings) + fetchersWanted(settings) - 1);
}

/** The server's workers, as its main thread sees them. */
export class Crew {
  readonly slots: Slot[];
  readonly #call: Futex;
  /** Some of the workers that are always kept have yet to start, for want of descriptors. */
  isShort = false;
  #hasLaunched = false;

  /** @param onError A worker that fails outside a request may leave anything undone, so the server starts afresh. */
  constructor(
    private readonly tables: Tables,
    private readonly server: ServerStart,
    private readonly log: Log,
    private readonly onError: (error: unknown) => void,
  ) {
    this.slots = Array.from({ length: MAX_WORKERS }, (_, index) => new Slot(tables, index));
    this.#call = new Futex(tables.words, HEADER.call);
  }

  get isBusy(): boolean {
    return this.count(ACTIVITY.busy) > 0;
  }

  count(activity: number): number {
    let count = 0;
    for (let index = this.tables.words[HEADER.slotsUsed] - 1; index >= 0; index--) {
      if (this.slots[index].get(SLOT.activity) === activity) count++;
    }
    return count;
  }

  /** Starts a worker for each request that a dead server left, and as many more as are always kept. */
  start(unfinished: number[]): void {
    for (const index of unfinished) this.#launch(this.slots[index]);
    this.keepUp(readPublished(this.tables).settings);
  }

  /** Finishes the requests of a dead server's stuck threads, as those come free. */
  succeedTheStuck(): void {
    for (const slot of this.slots) {
      if (slot.get(SLOT.thread) === 0 || slot.get(SLOT.process) === Deno.pid || isHaunted(slot)) continue;
      if (!this.#canStartAnother()) return;
      if (reclaim(this.tables, new Device(this.server.device), slot)) this.#launch(slot);
    }
  }

  keepUp(settings: Settings): void {
    const living = this.slots.filter((slot) => slot.get(SLOT.activity) !== ACTIVITY.vacant && !isHaunted(slot)).length;
    // Unless a number was asked for, a pool that has only ever had one caller at a time needs only one reader.
    const isAutomatic = settings.readThreadCount === 0 && settings.processThreadCount === -1;
    const unneeded = isAutomatic && this.tables.words[HEADER.company] === 0 ? readersWanted(settings) - 1 : 0;
    this.isShort = !this.#add(workersKept(settings) - unneeded - living);
  }

  /** Gets more workers to read: parked ones first, and then new ones as long as there are slots. */
  reinforce(wanted: number): void {
    const parked = Math.min(wanted, this.count(ACTIVITY.parked));
    Atomics.store(this.tables.words, HEADER.readersWanted, parked);
    if (parked > 0) this.#call.signal(parked);
    else this.#add(wanted);
  }

  /** False if descriptors ran short. */
  #add(workers: number): boolean {
    for (let slot; workers > 0 && (slot = this.#vacancy()); workers--) {
      if (!this.#canStartAnother()) return false;
      this.#launch(slot);
    }
    return true;
  }

  /** The first is always tried: a server that cannot start one must fail, not wait. */
  #canStartAnother(): boolean {
    if (!this.#hasLaunched || areFree((this.count(ACTIVITY.starting) + 1) * WORKER_DESCRIPTORS)) return true;
    this.log.warn("cannot start another worker: raise the limit on open files");
    return false;
  }

  #vacancy(): Slot | undefined {
    return this.slots.find((slot) => slot.get(SLOT.activity) === ACTIVITY.vacant);
  }

  /** The worker first serves the request that is in its slot, if there is one. */
  #launch(slot: Slot): void {
    const { words, memory } = this.tables;
    this.#hasLaunched = true;
    slot.set(SLOT.activity, ACTIVITY.starting);
    words[HEADER.slotsUsed] = Math.max(words[HEADER.slotsUsed], slot.index + 1);
    const start: WorkerStart = { ...this.server, mapping: describeMapping(memory), index: slot.index };
    const worker = new Worker(import.meta.url, { type: "module", name: JSON.stringify(start) });
    worker.onerror = (event: ErrorEvent): void => this.onError(event.message);
  }
}
