/**
 * Keeps the pieces of one append in order.
 *
 * The kernel sends all the pieces of an asynchronous write at once, and each worker takes the next. We append at the
 * branch's own end of file, which the kernel may not know, so a piece must wait for those that were sent before it.
 */
import { fuse_in_header, OPCODES } from "../../ffi/fuse_protocol.ts";
import { readText } from "../../ffi/io.ts";
import { sleep } from "../../ffi/memory.ts";
import type { Context } from "./context.ts";
import { HEADER } from "./state/layout.ts";
import { ACTIVITY, PHASE, SLOT, Slot } from "./state/slot.ts";

const POLL_MILLISECONDS = 0.1;

/** This thread's view of every worker's slot, by index. */
const slots: Slot[] = [];

function slotOf({ tables }: Context, index: number): Slot {
  return slots[index] ??= new Slot(tables, index);
}

/** Whether another worker is seen to have an earlier write to the request's file. It makes no system call. */
export function followsAnotherWrite(c: Context): boolean {
  for (let index = c.tables.words[HEADER.slotsUsed] - 1; index >= 0; index--) {
    if (hasEarlierWrite(c, slotOf(c, index))) return true;
  }
  return false;
}

/** Returns when every earlier write to the request's file is done. Gives up the request's claims. */
export function awaitEarlierWrites(c: Context): void {
  c.locked(() => c.claims.release());
  for (let index = c.tables.words[HEADER.slotsUsed] - 1; index >= 0; index--) {
    const other = slotOf(c, index);
    const served = other.get(SLOT.served);
    while (other.get(SLOT.served) === served && mayBeReceiving(other)) sleep(POLL_MILLISECONDS);
    while (hasEarlierWrite(c, other)) sleep(POLL_MILLISECONDS);
  }
}

function hasEarlierWrite({ tables: { words }, request }: Context, other: Slot): boolean {
  const at = other.requestAt;
  return other.requestLength !== 0 && words[at + (fuse_in_header.opcode >> 2)] === OPCODES.FUSE_WRITE &&
    words[at + (fuse_in_header.nodeid >> 2)] === request.node &&
    (words[at + (fuse_in_header.unique >> 2)] - request.header(fuse_in_header.unique) | 0) < 0 &&
    other.get(SLOT.phase) < PHASE.answered;
}

/** A worker may have taken a request off the queue and lost the processor before it shows. One that sleeps has not. */
function mayBeReceiving(other: Slot): boolean {
  if (other.get(SLOT.activity) !== ACTIVITY.reading) return false;
  return /\) [RD] /.test(readText(`/proc/self/task/${other.get(SLOT.thread)}/stat`) ?? "");
}
