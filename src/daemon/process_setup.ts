/** What a daemon asks of the system, and tells it. */
import { cString } from "../../ffi/bytes.ts";
import { AT_FDCWD } from "../../ffi/constants.ts";
import { describeErrno } from "../../ffi/errno.ts";
import { writeText } from "../../ffi/io.ts";
import { detachSession, ignoreSignal, nameThread, raiseDescriptorLimit, SIGUSR1 } from "../../ffi/process.ts";
import { setNice } from "../../ffi/scheduling.ts";
import { sendDatagram } from "../../ffi/socket.ts";
import { deviceName, statAt } from "../../ffi/stat.ts";
import type { Settings } from "../config/settings.ts";
import { HEADER, MAX_HANDLES } from "../fuse/state/layout.ts";
import type { Tables } from "../fuse/state/tables.ts";

/** Killing a filesystem frees little, and breaks every program that uses it. */
const OOM_SCORE = "-1000";

/** The pool's processes inherit all of it. An ordinary user gets what is allowed. */
export function prepareToBeDaemon({ schedulingPriority }: Settings): void {
  Deno.chdir("/");
  raiseDescriptorLimit(MAX_HANDLES);
  writeText("/proc/self/oom_score_adj", OOM_SCORE);
  setNice(schedulingPriority);
}

/** For each process of a pool: takes its name and, unless in the foreground, lets go of the terminal. */
export function settleIn(tables: Tables): void {
  nameThread("mergerfs");
  if (tables.words[HEADER.foreground] === 0) detachSession();
}

/** Calls `end` on the signals that ask a daemon to stop, and `poke` on SIGUSR2. */
export function handleSignals(end: () => void, poke: () => void): void {
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) Deno.addSignalListener(signal, end);
  // Scripts send mergerfs both of these, to make it tidy its memory. Deno would open its debugger on the first.
  Deno.addSignalListener("SIGUSR2", poke);
  ignoreSignal(SIGUSR1);
}

/** Tells systemd, if it is listening, that the pool serves. */
export function notifyReady(): void {
  const socket = Deno.env.get("NOTIFY_SOCKET");
  if (socket) sendDatagram(socket, "READY=1");
}

/** @param mount The pool's device, as `major:minor`. */
export function setReadahead({ readaheadKiB, branches }: Settings, mount: string, warn: (text: string) => void): void {
  if (readaheadKiB === 0) return;
  const set = (place: string): number => writeText(`${place}/read_ahead_kb`, String(readaheadKiB));
  const status = set(`/sys/class/bdi/${mount}`);
  if (status < 0) warn(`readahead cannot be set (${describeErrno(status)}): it needs root, and /sys`);
  for (const { path } of branches) {
    const stat = statAt(AT_FDCWD, cString(`${path}/.`));
    if (typeof stat === "number") continue;
    // A partition has the setting of its disk, and a filesystem in memory has none.
    const device = deviceName(stat.dev);
    if (set(`/sys/class/bdi/${device}`) < 0) set(`/sys/dev/block/${device}/../bdi`);
  }
}
