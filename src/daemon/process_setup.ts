/** What a daemon asks of the system, and tells it. */
import { Errno, failed } from "../../ffi/errno.ts";
import { writeText } from "../../ffi/io.ts";
import { describeErrno } from "../../ffi/libc.ts";
import { detachSession, ignoreSignal, nameThread, raiseDescriptorLimit, SIGUSR1 } from "../../ffi/process.ts";
import { setNice } from "../../ffi/scheduling.ts";
import { sendDatagram } from "../../ffi/socket.ts";
import { absolutePath } from "../branches/locate.ts";
import type { Settings } from "../config/settings.ts";
import { SharedState } from "../state/shared_state.ts";

/** Killing a filesystem frees little, and breaks every program that uses it. */
const OOM_SCORE = "-1000";
const NOTIFY_RETRY_MILLISECONDS = 50;

/** The pool's processes inherit all of it. An ordinary user gets what is allowed. */
export function prepareToBeDaemon({ schedulingPriority }: Settings): void {
  // The pool's processes load libfuse too, and from another working directory.
  const libraries = Deno.env.get("LD_LIBRARY_PATH")?.split(/[:;]/).filter((path) => path !== "");
  if (libraries) Deno.env.set("LD_LIBRARY_PATH", libraries.map(absolutePath).join(":"));
  Deno.chdir("/");
  raiseDescriptorLimit(SharedState.MAX_HANDLES);
  writeText("/proc/self/oom_score_adj", OOM_SCORE);
  setNice(schedulingPriority);
}

/** For each process of a pool: takes its name and, unless in the foreground, lets go of the terminal. */
export function settleIn(state: SharedState): void {
  nameThread("mergerfs");
  if (!state.lifecycle.isForeground) detachSession();
}

/** Calls `end` on the signals that ask a daemon to stop, and `poke` on SIGUSR2. */
export function handleSignals(end: () => void, poke: () => void): void {
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) Deno.addSignalListener(signal, end);
  // Scripts send mergerfs both of these, to make it tidy its memory. Deno would open its debugger on the first.
  Deno.addSignalListener("SIGUSR2", poke);
  ignoreSignal(SIGUSR1);
}

/** Tells systemd, if it is listening, that the pool serves. At boot its queue may be full, so this keeps trying. */
export function notifyReady(warn: (text: string) => void): void {
  const socket = Deno.env.get("NOTIFY_SOCKET");
  const status = socket ? sendDatagram(socket, "READY=1") : 0;
  if (status === Errno.EAGAIN) setTimeout(() => notifyReady(warn), NOTIFY_RETRY_MILLISECONDS);
  else if (failed(status)) warn(`systemd cannot be told that the pool is ready: ${describeErrno(status)}`);
}
