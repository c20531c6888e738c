/** `pin-threads`. A worker both reads and processes, so it goes where mergerfs would put a thread that reads. */
import { readText } from "../../ffi/io.ts";
import { allowedProcessors, pinThread } from "../../ffi/scheduling.ts";
import type { PinThreads } from "../config/settings.ts";

/** The logical processors of each physical core. */
function cores(processors: number[]): number[][] {
  const siblingsOf = (cpu: number): string =>
    readText(`/sys/devices/system/cpu/cpu${cpu}/topology/thread_siblings_list`) ?? String(cpu);
  return [...Map.groupBy(processors, siblingsOf).values()];
}

export function pinWorker(mode: PinThreads, index: number): void {
  if (mode === "false") return;
  const processors = allowedProcessors();
  // `R1L`, `RPSL` and the like: what follows R or RP is 1 for one or S for spread, then L for logical or P for physical.
  const [, spread, unit] = /^RP?([1S])([LP])/.exec(mode)!;
  const places = unit === "L" ? processors.map((cpu) => [cpu]) : cores(processors);
  pinThread(places[spread === "S" ? index % places.length : 0]);
}
