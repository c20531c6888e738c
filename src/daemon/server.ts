/** The main thread of the process that serves. It takes the tables over, starts the workers, and ends the process. */
import { EAGAIN } from "../../ffi/errno.ts";
import { Futex } from "../../ffi/memory.ts";
import { exitNow } from "../../ffi/process.ts";
import { receive, send, untilReadable } from "../../ffi/socket.ts";
import { Device } from "../fuse/device.ts";
import { Handles } from "../fuse/state/handles.ts";
import { HEADER } from "../fuse/state/layout.ts";
import type { Tables } from "../fuse/state/tables.ts";
import { adoptDescriptor, takeOver } from "../fuse/takeover.ts";
import { Crew } from "./crew.ts";
import { SAY, type ServerStart } from "./handover.ts";
import { DaemonLog } from "./log.ts";
import { watchMounts } from "./mount_watch.ts";
import { handleSignals, settleIn } from "./process_setup.ts";
import { openState, storeFailure } from "./state_file.ts";
import { Watchdog } from "./watchdog.ts";

/** How long the requests in hand may take to finish, when the server is asked to stop. */
const FINISH_MILLISECONDS = 3000;

export async function runServer(start: ServerStart): Promise<void> {
  const { device, state, channel } = start;
  const tables = openState(state);
  const log = new DaemonLog(tables);
  const die = (error: unknown): never => {
    storeFailure(tables, error instanceof Error ? error.message : String(error));
    exitNow(1);
  };
  try {
    new Futex(tables.words, HEADER.lifeline).clearAtExit();
    settleIn(tables);
    const unfinished = takeOver(tables, new Device(device));
    watchMounts(tables, log).catch(die);
    const crew = new Crew(tables, start, log, die);
    crew.start(unfinished);
    handleSignals(() => send(channel, SAY.end) < 0 && exitNow(0), () => {});
    adoptHeld(tables, channel);
    const admitted = new Futex(tables.words, HEADER.admittedEpoch);
    tables.words[HEADER.admittedEpoch] = tables.words[HEADER.epoch];
    admitted.wake();
    new Watchdog(tables, device, crew, log).run().catch(die);
    await obey(tables, crew, channel);
  } catch (error) {
    die(error);
  }
}

/** Takes the descriptors that the supervisor has kept, up to its word to serve. */
function adoptHeld(tables: Tables, channel: number): void {
  const unwanted: string[] = [];
  for (;;) {
    const message = receive(channel, true);
    if (message === null || typeof message === "number") throw new Error("its supervisor is gone");
    if (message.text === SAY.serve) break;
    const label = message.text.slice(SAY.hold.length + 1);
    if (!adoptDescriptor(tables, label, message.fd)) unwanted.push(label);
  }
  for (const label of unwanted) send(channel, `${SAY.drop} ${label}`);
}

/** Without a supervisor the server carries on, and only a crash is no longer survived. */
async function obey(tables: Tables, crew: Crew, channel: number): Promise<void> {
  let message = receive(channel, false);
  for (; message === -EAGAIN; message = receive(channel, false)) await untilReadable(channel);
  if (message === null || typeof message === "number") return;

  Atomics.store(tables.words, HEADER.stopping, 1);
  for (const deadline = performance.now() + FINISH_MILLISECONDS; crew.isBusy && performance.now() < deadline;) {
    await new Promise((resolve) => setTimeout(resolve, 1));
  }
  if (message.text === SAY.handOver) {
    // With the lock held for good, no descriptor can be closed and its number reused.
    tables.lock();
    const handles = new Handles(tables);
    for (const handle of handles.files()) {
      const fd = handles.descriptorOf(handle);
      if (fd >= 0) send(channel, `${SAY.hold} ${handles.label(handle)}`, fd);
    }
  }
  exitNow(0);
}
