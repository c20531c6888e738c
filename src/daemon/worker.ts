/** A thread that reads requests from the device and serves them. It never returns to its event loop. */
import { describeErrno, EAGAIN, ECONNABORTED, EINTR, ENODEV, ENOENT } from "../../ffi/errno.ts";
import { read } from "../../ffi/io.ts";
import { findMapping, Futex, PAGE_SIZE, sleep } from "../../ffi/memory.ts";
import { exitNow, nameThread, threadId } from "../../ffi/process.ts";
import { send } from "../../ffi/socket.ts";
import { Context, type Holder } from "../fuse/context.ts";
import { Device } from "../fuse/device.ts";
import { Dispatcher } from "../fuse/dispatcher.ts";
import { helpFetch } from "../fuse/fetching.ts";
import { Backlog } from "../fuse/state/backlog.ts";
import { HEADER } from "../fuse/state/layout.ts";
import { ACTIVITY, SLOT, Slot, slotAt } from "../fuse/state/slot.ts";
import { Tables } from "../fuse/state/tables.ts";
import { readersWanted, workersKept, type WorkerStart } from "./crew.ts";
import { SAY } from "./handover.ts";
import { DaemonLog } from "./log.ts";
import { pinWorker } from "./pinning.ts";
import { loadBytes } from "./state_file.ts";
import { Turns } from "./turns.ts";

/** A spare that has not been needed for this long gives its memory back. */
const SPARE_MILLISECONDS = 20_000;

export function runWorker({ mapping, index, device, channel }: WorkerStart): void {
  const tables = new Tables(findMapping(mapping));
  const { words } = tables;
  const slot = new Slot(tables, index);
  const log = new DaemonLog(tables);
  const holder: Holder = {
    hold: (label, fd) => void send(channel, `${SAY.hold} ${label}`, fd),
    drop: (label) => void send(channel, `${SAY.drop} ${label}`),
  };
  const c = new Context(tables, slot, new Device(device), holder, log);
  const dispatcher = new Dispatcher(c, loadBytes(tables, HEADER.init), (line) => log.debug(line));
  nameThread(`worker-${index}`);
  pinWorker(c.pool.settings.pinThreads, index);
  slot.set(SLOT.process, Deno.pid);
  slot.set(SLOT.thread, threadId());
  // If the kernel had to fault a page in as it copied a request, a SIGKILL just then would fail that request.
  const pages = (words[HEADER.messageBytes] + 2 * PAGE_SIZE) / 4;
  for (let at = 0; at < pages; at += PAGE_SIZE / 4) Atomics.add(words, slot.requestAt + at, 0);

  const epoch = words[HEADER.epoch];
  const admitted = new Futex(words, HEADER.admittedEpoch);
  for (let seen; (seen = admitted.value) !== epoch;) admitted.wait(seen);
  if (Atomics.exchange(words, HEADER.servingEpoch, epoch) !== epoch) {
    new Futex(words, HEADER.servingEpoch).wake();
    send(channel, SAY.serving);
  }

  serve(c, dispatcher, readersWanted(c.pool.settings));
  dispatcher.close();
  slot.vacate();
  globalThis.close();
}

/** Returns when this worker is one too many. */
function serve(c: Context, dispatcher: Dispatcher, mostReaders: number): void {
  const { slot, device, tables: { words } } = c;
  const watchdog = new Futex(words, HEADER.watchdogAsleep);
  const backlog = new Backlog(c.tables);
  const turns = new Turns(c, mostReaders);
  const activity = slot.at + SLOT.activity;
  for (;;) {
    if (slot.requestLength !== 0) {
      Atomics.store(words, activity, ACTIVITY.busy);
      if (words[HEADER.stopping] !== 0) leaveToNextServer(slot);
      if (words[HEADER.watchdogAsleep] !== 0 && Atomics.exchange(words, HEADER.watchdogAsleep, 0) !== 0) {
        watchdog.wake();
      }
      words[slot.at + SLOT.served]++;
      dispatcher.serve();
    }
    if (backlog.hasReady && backlog.takeInto(slot)) continue;
    if (!turns.join()) {
      if (!park(c)) return;
      continue;
    }
    words[activity] = ACTIVITY.reading;
    turns.linger();
    const length = read(device.fd, slot.request);
    turns.leave();
    if (length > 0) {
      turns.noteCaller();
      continue;
    }
    slot.clear();
    if (length === -ENODEV || length === -ECONNABORTED) exitNow(0);
    if (length !== -EINTR && length !== -EAGAIN && length !== -ENOENT) {
      throw new Error(`cannot read from /dev/fuse: ${describeErrno(length)}`);
    }
  }
}

function leaveToNextServer(slot: Slot): never {
  slot.set(SLOT.activity, ACTIVITY.starting);
  for (;;) sleep(SPARE_MILLISECONDS);
}

/** Waits until a reader is wanted, and helps with listings meanwhile. False if it is to end instead. */
function park(c: Context): boolean {
  const { slot, tables } = c;
  const { words } = tables;
  const call = new Futex(words, HEADER.call);
  for (let since = performance.now(), stays = false;;) {
    const seen = call.value;
    if (helpFetch(c)) since = performance.now();
    slot.set(SLOT.activity, ACTIVITY.parked);
    if (Atomics.sub(words, HEADER.readersWanted, 1) > 0) return true;
    Atomics.add(words, HEADER.readersWanted, 1);
    if (performance.now() - since >= SPARE_MILLISECONDS) {
      c.refresh();
      if (tables.locked(() => resigns(c))) return false;
      stays = true;
    }
    call.wait(seen, stays ? Infinity : SPARE_MILLISECONDS);
  }
}

function resigns({ tables: { words }, slot, pool }: Context): boolean {
  const activities = Array.from(
    { length: words[HEADER.slotsUsed] },
    (_, index) => words[slotAt(index) + SLOT.activity],
  );
  const staying = activities.filter((activity) => activity === ACTIVITY.reading || activity === ACTIVITY.parked);
  if (staying.length <= workersKept(pool.settings)) return false;
  slot.set(SLOT.activity, ACTIVITY.leaving);
  return true;
}
