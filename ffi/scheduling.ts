/** Where this thread runs, and how urgently. */
import { NATIVE } from "./architecture.ts";
import { allocate } from "./bytes.ts";
import type { Status } from "./errno.ts";
import { checked, errno, libc } from "./libc.ts";

export const PRIO_PROCESS = 0;
export const IOPRIO_WHO_PROCESS = 1;
const CPU_SET_BYTES = 128;

/** Sets this thread's nice value. Threads and processes that it starts inherit it. */
export function setNice(value: number): Status {
  return checked(libc.setpriority(PRIO_PROCESS, 0, value), errno[0]);
}

/** The processors that this process may use. */
export function allowedProcessors(): number[] {
  const mask = allocate(CPU_SET_BYTES);
  libc.sched_getaffinity(Deno.pid, BigInt(mask.length), mask);
  const all = Array.from({ length: mask.length * 8 }, (_, cpu) => cpu);
  return all.filter((cpu) => mask[cpu >> 3] & (1 << (cpu & 7)));
}

/** Keeps this thread on the given processors. */
export function pinThread(processors: readonly number[]): Status {
  const mask = allocate(CPU_SET_BYTES);
  for (const cpu of processors) mask[cpu >> 3] |= 1 << (cpu & 7);
  return checked(libc.sched_setaffinity(0, BigInt(mask.length), mask), errno[0]);
}

/** A thread's I/O class and level in one number, or a failure. */
export function ioPriorityOf(tid: number): number {
  return checked(libc.syscall(BigInt(NATIVE.SYS_ioprio_get), BigInt(IOPRIO_WHO_PROCESS), BigInt(tid), 0n), errno[0]);
}

export function setIoPriority(priority: number): Status {
  return checked(
    libc.syscall(BigInt(NATIVE.SYS_ioprio_set), BigInt(IOPRIO_WHO_PROCESS), 0n, BigInt(priority)),
    errno[0],
  );
}
