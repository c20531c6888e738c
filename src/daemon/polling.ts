import type { Fd } from "../../ffi/descriptor.ts";
import { isReadable } from "../../ffi/socket.ts";

/** A caller that is going to ask again does so well within this time. */
const POLL_MILLISECONDS = 0.06;
/** After this many waits in a row were in vain, a worker goes straight to sleep, but for one try in so many. */
const MOST_MISSES = 4;
const RETRY_EVERY = 32;

/** Looks out for a lone caller's next request for a moment, since waking a thread costs more than most requests do. */
export class Polling {
  readonly #isWorthIt = navigator.hardwareConcurrency > 1;
  #misses = 0;

  constructor(private readonly device: Fd) {}

  /** Returns when a request is there, or when it is time to sleep for one. */
  poll(): void {
    if (!this.#isWorthIt) return;
    if (this.#misses >= MOST_MISSES && ++this.#misses % RETRY_EVERY !== 0) return;
    for (const end = performance.now() + POLL_MILLISECONDS; !isReadable(this.device);) {
      if (performance.now() < end) continue;
      this.#misses++;
      return;
    }
    this.#misses = 0;
  }
}
