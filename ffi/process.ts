/** Starting, replacing and ending processes, with descriptors passed on, which `Deno.Command` cannot do. */
import { NATIVE } from "./architecture.ts";
import { allocate, type Bytes, cString, decodeName } from "./bytes.ts";
import { O_DIRECTORY, O_RDONLY } from "./constants.ts";
import type { Fd } from "./descriptor.ts";
import { Errno, failed, type Failure } from "./errno.ts";
import { close, open } from "./files.ts";
import { dirent64, readEntries, readText } from "./io.ts";
import { addressOf, checked, describeErrno, errno, libc } from "./libc.ts";

export const SIGKILL = 9;
export const SIGUSR1 = 10;
export const SIGUSR2 = 12;
const SIG_IGN = 1n;
export const PR_SET_NAME = 15;
export const RLIMIT_NOFILE = 7;
/** At least `sizeof(posix_spawn_file_actions_t)`. */
export const SPAWN_ACTIONS_SIZE = 128;

/** The arguments as `ps` shows them, with the name that the program was called by. */
export function commandLine(): string[] {
  return (readText("/proc/self/cmdline") ?? "mergerfs\0").split("\0").slice(0, -1);
}

/** The base name of argv[0]. */
export function invokedName(): string {
  const path = commandLine()[0] ?? "";
  return path.slice(path.lastIndexOf("/") + 1);
}

/** A NULL-terminated `char *[]`. The strings follow the pointers in the one buffer, so they live as long as it does. */
export function stringVector(strings: readonly string[]): Bytes {
  const encoded = strings.map(cString);
  let at = (strings.length + 1) * 8;
  const vector = allocate(encoded.reduce((size, string) => size + string.length, at));
  const pointers = new BigUint64Array(vector.buffer, 0, strings.length);
  encoded.forEach((string, index) => {
    pointers[index] = addressOf(vector) + BigInt(at);
    vector.set(string, at);
    at += string.length;
  });
  return vector;
}

function environmentVector(environment: Record<string, string>): Bytes {
  return stringVector(Object.entries(environment).map(([name, value]) => `${name}=${value}`));
}

/** Starts a program and returns its pid. Each pair in `descriptors` is one of ours and its number in the child. */
export function spawn(
  path: string,
  args: readonly string[],
  environment: Record<string, string>,
  descriptors: readonly (readonly [number, number])[],
): number {
  const actions = allocate(SPAWN_ACTIONS_SIZE);
  const pid = allocate(4);
  libc.posix_spawn_file_actions_init(actions);
  for (const [ours, theirs] of descriptors) libc.posix_spawn_file_actions_adddup2(actions, ours, theirs);
  const error = libc.posix_spawn(pid, cString(path), actions, null, stringVector(args), environmentVector(environment));
  libc.posix_spawn_file_actions_destroy(actions);
  return error === 0 ? new Int32Array(pid.buffer)[0] : -error;
}

/** Turns this process into the open executable. It returns only on failure. */
export function replaceProcess(executable: Fd, args: string[], environment: Record<string, string>): Failure {
  return checked(libc.fexecve(executable, stringVector(args), environmentVector(environment)), errno[0]);
}

/** A descriptor that becomes readable once every thread of the process is gone. */
export function watchProcess(pid: number): Fd | Failure {
  return checked(libc.syscall(BigInt(NATIVE.SYS_pidfd_open), BigInt(pid), 0n, 0n), errno[0]);
}

/** Collects a child that has ended, and says how it did. Null if it is not our child. */
export function reap(pid: number): string | null {
  const status = allocate(4);
  let result: number;
  do result = checked(libc.waitpid(pid, status, 0), errno[0]); while (result === Errno.EINTR);
  if (failed(result)) return null;
  return status[0] & 0x7f ? `signal ${status[0] & 0x7f}` : `status ${status[1]}`;
}

export function kill(pid: number, signal: number): void {
  libc.kill(pid, signal);
}

export function ignoreSignal(signal: number): void {
  libc.signal(signal, SIG_IGN);
}

/** Ends the process from any thread, without waiting for the others. */
export function exitNow(code: number): never {
  libc._exit(code);
  throw new Error("_exit returned");
}

/** Leaves the terminal and the session of whoever started us. */
export function detachSession(): void {
  libc.setsid();
}

/** Names this thread. The main thread's name is the process's in `ps` and `pidof`. */
export function nameThread(name: string): void {
  const text = allocate(16);
  text.set(cString(name.slice(0, 15)));
  libc.prctl(PR_SET_NAME, addressOf(text), 0n, 0n, 0n);
}

export function threadExists(pid: number, tid: number): boolean {
  return readText(`/proc/${pid}/task/${tid}/comm`) !== null;
}

export function threadId(): number {
  return libc.gettid();
}

const rlimit = allocate(16);
const softAndHard = new BigUint64Array(rlimit.buffer);

/** The limit on open files that is in force. */
export function descriptorLimit(): number {
  libc.getrlimit(RLIMIT_NOFILE, rlimit);
  return Number(softAndHard[0]);
}

/** Raises the limit on open files to `wanted`, or as near as is allowed. */
export function raiseDescriptorLimit(wanted: number): void {
  libc.getrlimit(RLIMIT_NOFILE, rlimit);
  const hard = softAndHard[1];
  softAndHard.fill(hard > wanted ? hard : BigInt(wanted));
  if (libc.setrlimit(RLIMIT_NOFILE, rlimit) === 0) return;
  softAndHard.fill(hard);
  libc.setrlimit(RLIMIT_NOFILE, rlimit);
}

/** {@link watchProcess} for a process that this one has just started. */
export function watchChild(pid: number): Fd {
  const watch = watchProcess(pid);
  if (failed(watch)) throw new Error(`cannot watch process ${pid}: ${describeErrno(watch)}`);
  return watch;
}

/** The numbers of a process's descriptors. None if it is gone, or not ours to look at. */
export function descriptorsOfProcess(pid: number | "self"): Fd[] {
  const directory = open(`/proc/${pid}/fd`, O_RDONLY | O_DIRECTORY);
  if (failed(directory)) return [];
  const [records, found] = [allocate(4096), [] as Fd[]];
  for (let length; (length = readEntries(directory, records)) > 0;) {
    for (let at = 0; at < length; at += new DataView(records.buffer).getUint16(at + dirent64.d_reclen, true)) {
      const name = decodeName(records.subarray(at + dirent64.d_name, records.indexOf(0, at + dirent64.d_name)));
      if (!name.startsWith(".")) found.push(Number(name) as Fd);
    }
  }
  close(directory);
  return found;
}
