import { fuse_in_header } from "../../ffi/fuse_protocol.ts";
import { Futex } from "../../ffi/memory.ts";
import { isReadable } from "../../ffi/socket.ts";
import type { Context } from "../fuse/context.ts";
import { HEADER } from "../fuse/state/layout.ts";

/** For how many of the watchdog's ticks a second caller keeps the whole set of readers at work. */
const COMPANY_TICKS = 10;
/** So many changes of caller within a tick are company too, in whatever order they come. */
const CROWD = 8;
/** A caller that is going to ask again does so well within this time. */
const LINGER_MILLISECONDS = 0.06;
/** After this many waits in a row were in vain, a worker goes straight to sleep, but for one try in so many. */
const MOST_MISSES = 4;
const RETRY_EVERY = 32;

/**
 * Decides when a worker reads the device.
 *
 * Waking a thread on an idle core costs more than most requests do. So while one caller has the pool to itself, one
 * worker serves it and looks out for its next request for a moment before it sleeps. Any other reader would be woken in
 * its place, so the others park until a second caller shows up, or the watchdog finds the one stuck.
 */
export class Turns {
  readonly #words: Int32Array;
  readonly #call: Futex;
  readonly #lingers = navigator.hardwareConcurrency > 1;
  #misses = 0;

  constructor(private readonly c: Context, private readonly mostReaders: number) {
    this.#words = c.tables.words;
    this.#call = new Futex(this.#words, HEADER.call);
  }

  /** For a request that has just been read. */
  noteCaller(): void {
    const words = this.#words;
    const pid = this.c.request.header(fuse_in_header.pid);
    if (pid === 0 || pid === words[HEADER.lastCaller]) return;
    // One that has the pool after another is no company. One that comes back is.
    const returns = pid === words[HEADER.callerBefore] || words[HEADER.callerChanges] > CROWD;
    words[HEADER.callerBefore] = words[HEADER.lastCaller];
    words[HEADER.lastCaller] = pid;
    words[HEADER.callerChanges]++;
    if (!returns) return;
    const wasAlone = words[HEADER.company] === 0;
    words[HEADER.company] = COMPANY_TICKS;
    if (!wasAlone || this.mostReaders === 1) return;
    Atomics.store(words, HEADER.readersWanted, this.mostReaders - 1);
    this.#call.signal(this.mostReaders - 1);
  }

  /** Counts this worker among the readers, unless there are enough. */
  join(): boolean {
    const most = this.#words[HEADER.company] > 0 ? this.mostReaders : 1;
    // The count must never include one that is about to park, or two could each leave the reading to the other.
    for (let readers; (readers = Atomics.load(this.#words, HEADER.readers)) < most;) {
      if (Atomics.compareExchange(this.#words, HEADER.readers, readers, readers + 1) === readers) return true;
    }
    return false;
  }

  leave(): void {
    Atomics.sub(this.#words, HEADER.readers, 1);
  }

  /** Returns when a request is there, or when it is time to sleep for one. */
  linger(): void {
    if (!this.#lingers || this.#words[HEADER.company] > 0) return;
    if (this.#misses >= MOST_MISSES && ++this.#misses % RETRY_EVERY !== 0) return;
    const device = this.c.device.fd;
    for (const end = performance.now() + LINGER_MILLISECONDS; !isReadable(device);) {
      if (performance.now() < end) continue;
      this.#misses++;
      return;
    }
    this.#misses = 0;
  }
}
