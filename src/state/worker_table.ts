import { Futex } from "../../ffi/memory.ts";
import { Backlog } from "./memory/backlog.ts";
import { HEADER, MAX_WORKERS } from "./memory/layout.ts";
import { SLOT, slotAt } from "./memory/slot.ts";
import type { Tables } from "./memory/tables.ts";
import { type Activity, WorkerSlot } from "./worker_slot.ts";

/** For how many of the watchdog's ticks a second caller keeps the whole set of readers at work. */
const CONCURRENT_TICKS = 10;
/** So many changes of caller within a tick count as several callers too, in whatever order they come. */
const MANY_CHANGES = 8;

/** The workers' slots, and the words by which workers and the watchdog agree on who reads the device. */
export class WorkerTable {
  static readonly CAPACITY: number = MAX_WORKERS;
  readonly #tables: Tables;
  readonly #words: Int32Array;
  readonly #slots: WorkerSlot[] = [];
  readonly #call: Futex;
  readonly #watchdog: Futex;
  readonly #backlog: Backlog;

  constructor(tables: Tables) {
    this.#tables = tables;
    this.#words = tables.words;
    this.#call = new Futex(tables.words, HEADER.call);
    this.#watchdog = new Futex(tables.words, HEADER.watchdogAsleep);
    this.#backlog = new Backlog(tables);
  }

  /** One more than the highest slot that has been used. */
  get used(): number {
    return this.#words[HEADER.slotsUsed];
  }

  slot(index: number): WorkerSlot {
    return this.#slots[index] ??= new WorkerSlot(this.#tables, index);
  }

  /** Those that have been used. */
  get slots(): WorkerSlot[] {
    return Array.from({ length: this.used }, (_, index) => this.slot(index));
  }

  vacancy(): WorkerSlot | null {
    for (let index = 0; index < MAX_WORKERS; index++) if (this.slot(index).is("vacant")) return this.slot(index);
    return null;
  }

  count(activity: Activity): number {
    let count = 0;
    for (let index = this.used - 1; index >= 0; index--) if (this.slot(index).is(activity)) count++;
    return count;
  }

  hasThread(tid: number): boolean {
    for (let index = this.used - 1; index >= 0 && tid !== 0; index--) {
      if (this.#words[slotAt(index) + SLOT.thread] === tid) return true;
    }
    return false;
  }

  /** Marks an idle worker as leaving, unless no more than `kept` are idle. Returns whether it is to end. */
  retire(slot: WorkerSlot, kept: number): boolean {
    return this.#tables.locked(() => {
      const isSpare = this.count("reading") + this.count("parked") > kept;
      if (isSpare) slot.become("leaving");
      return isSpare;
    });
  }

  /** Whether several callers have used the pool at once in the last few ticks. */
  get isConcurrent(): boolean {
    return this.#words[HEADER.concurrentTicks] > 0;
  }

  /** For each request that is read. Returns whether its caller makes the pool concurrent. */
  noteCaller(pid: number): boolean {
    const words = this.#words;
    if (pid === 0 || pid === words[HEADER.lastCaller]) return false;
    // One that has the pool after another does not count. One that comes back does.
    const returns = pid === words[HEADER.callerBefore] || words[HEADER.callerChanges] > MANY_CHANGES;
    words[HEADER.callerBefore] = words[HEADER.lastCaller];
    words[HEADER.lastCaller] = pid;
    words[HEADER.callerChanges]++;
    if (!returns) return false;
    const wasAlone = !this.isConcurrent;
    words[HEADER.concurrentTicks] = CONCURRENT_TICKS;
    return wasAlone;
  }

  /** For each of the watchdog's ticks. */
  tick(): void {
    this.#words[HEADER.callerChanges] = 0;
    if (this.isConcurrent) this.#words[HEADER.concurrentTicks]--;
  }

  /** How many workers are waiting on the device. */
  get readers(): number {
    return this.#words[HEADER.readers];
  }

  /** Counts this worker among them, unless there are `most` already. */
  startReading(most: number): boolean {
    // The count must never include one that is about to park, or two could each leave the reading to the other.
    for (let readers; (readers = Atomics.load(this.#words, HEADER.readers)) < most;) {
      if (Atomics.compareExchange(this.#words, HEADER.readers, readers, readers + 1) === readers) return true;
    }
    return false;
  }

  stopReading(): void {
    Atomics.sub(this.#words, HEADER.readers, 1);
  }

  /** Has so many parked workers go back to reading. */
  unpark(count: number): void {
    Atomics.store(this.#words, HEADER.readersWanted, count);
    if (count > 0) this.#call.signal(count);
  }

  /** For a parked worker: whether it is one of them. */
  isUnparked(): boolean {
    if (Atomics.sub(this.#words, HEADER.readersWanted, 1) > 0) return true;
    Atomics.add(this.#words, HEADER.readersWanted, 1);
    return false;
  }

  /** Changes whenever there may be work for a parked worker. */
  get calls(): number {
    return this.#call.value;
  }

  awaitCall(seen: number, milliseconds: number): void {
    this.#call.wait(seen, milliseconds);
  }

  /** For the watchdog: sleeps until a worker has a request. */
  async untilBusy(): Promise<void> {
    Atomics.store(this.#words, HEADER.watchdogAsleep, 1);
    if (this.count("busy") === 0) await this.#watchdog.waitAside(1);
    this.#words[HEADER.watchdogAsleep] = 0;
  }

  wakeWatchdog(): void {
    const words = this.#words;
    if (words[HEADER.watchdogAsleep] !== 0 && Atomics.exchange(words, HEADER.watchdogAsleep, 0) !== 0) {
      this.#watchdog.wake();
    }
  }

  /** So many workers are stuck that further requests for a slow branch are to wait in the backlog. */
  get isCrowded(): boolean {
    return this.#words[HEADER.crowded] !== 0;
  }

  set isCrowded(value: boolean) {
    this.#words[HEADER.crowded] = Number(value);
  }

  get hasBacklog(): boolean {
    return !this.#backlog.isEmpty;
  }

  /** Whether any request in the backlog is worth another try now. */
  get hasReadyBacklog(): boolean {
    return this.#backlog.hasReady;
  }

  retryBacklog(): void {
    this.#backlog.retryAll();
  }
}
