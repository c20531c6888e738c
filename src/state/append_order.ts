import { readText } from "../../ffi/io.ts";
import { sleep } from "../../ffi/memory.ts";
import { HEADER } from "./memory/layout.ts";
import { ACTIVITY, PHASE, SLOT, Slot } from "./memory/slot.ts";
import type { WorkerTables } from "./memory/worker_tables.ts";

const POLL_MILLISECONDS = 0.1;

/**
 * Keeps the pieces of one append in order.
 *
 * The kernel sends all the pieces of an asynchronous write at once, and each worker takes the next. We append at the
 * branch's own end of file, which the kernel may not know, so a piece must wait for those that were sent before it.
 */
export class AppendOrder {
  /** This thread's view of every worker's slot, by index. */
  readonly #slots: Slot[] = [];

  constructor(private readonly shared: WorkerTables) {}

  /** Whether another worker is seen to have an earlier write to the request's file. It makes no system call. */
  followsAnotherWrite(): boolean {
    for (let index = this.shared.tables.words[HEADER.slotsUsed] - 1; index >= 0; index--) {
      if (this.#hasEarlierWrite(this.#slotAt(index))) return true;
    }
    return false;
  }

  /** Returns when every earlier write to the request's file is done. Gives up the request's claims. */
  awaitEarlierWrites(): void {
    const { shared } = this;
    shared.locked(() => shared.claims.release());
    for (let index = shared.tables.words[HEADER.slotsUsed] - 1; index >= 0; index--) {
      const other = this.#slotAt(index);
      const served = other.get(SLOT.served);
      while (other.get(SLOT.served) === served && mayBeReceiving(other)) sleep(POLL_MILLISECONDS);
      while (this.#hasEarlierWrite(other)) sleep(POLL_MILLISECONDS);
    }
  }

  #slotAt(index: number): Slot {
    return this.#slots[index] ??= new Slot(this.shared.tables, index);
  }

  #hasEarlierWrite(other: Slot): boolean {
    const own = this.shared.slot;
    return other.requestLength !== 0 && other.opcode === own.opcode && other.node === own.node &&
      other.wasSentBefore(own) && other.get(SLOT.phase) < PHASE.answered;
  }
}

/** A worker may have taken a request off the queue and lost the processor before it shows. One that sleeps has not. */
function mayBeReceiving(other: Slot): boolean {
  if (other.get(SLOT.activity) !== ACTIVITY.reading) return false;
  return /\) [RD] /.test(readText(`/proc/self/task/${other.get(SLOT.thread)}/stat`) ?? "");
}
