/**
 * What a daemon's processes use.
 *
 * @module
 */
const libc = Deno.dlopen("libc.so.6", {
  clock_getcpuclockid: { parameters: ["i32", "buffer"], result: "i32" },
  clock_gettime: { parameters: ["i32", "buffer"], result: "i32" },
}).symbols;

const sum = (values: number[]): number => values.reduce((total, value) => total + value, 0);

/** The CPU time of all threads so far, in microseconds. Unlike /proc's ticks, it shows even a single wake-up. */
export function cpuMicroseconds(pids: number[]): number {
  return sum(pids.map((pid) => {
    const [clock, time] = [new Int32Array(1), new BigInt64Array(2)];
    if (libc.clock_getcpuclockid(pid, clock) !== 0 || libc.clock_gettime(clock[0], time) !== 0) {
      throw new Error(`The daemon's process ${pid} has ended. Run the tests before measuring.`);
    }
    return Number(time[0]) * 1e6 + Number(time[1]) / 1e3;
  }));
}

/** The proportional set size, in bytes. */
export function memoryBytes(pids: number[]): number {
  const pss = (pid: number) => /^Pss: +(\d+)/m.exec(Deno.readTextFileSync(`/proc/${pid}/smaps_rollup`))![1];
  return sum(pids.map((pid) => Number(pss(pid)) * 1024));
}

/** The CPU ticks of each thread by its id, leaving out the main thread and those that V8 and Deno keep. */
export function workerTicks(pid: number): Map<string, number> {
  const ticks = new Map<string, number>();
  for (const { name: thread } of Deno.readDirSync(`/proc/${pid}/task`)) {
    const [, name, rest] = /\((.*)\) (.*)/.exec(Deno.readTextFileSync(`/proc/${pid}/task/${thread}/stat`))!;
    const [utime, stime] = rest.split(" ").slice(11, 13).map(Number);
    if (thread !== String(pid) && !/^(V8 |tokio-)/.test(name)) ticks.set(thread, utime + stime);
  }
  return ticks;
}

/** The processes that have `argument` on their command line. */
export function processesNaming(argument: string): number[] {
  return [...Deno.readDirSync("/proc")].map(({ name }) => Number(name)).filter((pid) => {
    try {
      return Deno.readTextFileSync(`/proc/${pid}/cmdline`).split("\0").includes(argument);
    } catch {
      return false;
    }
  });
}
