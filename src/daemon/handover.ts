/** How one process of a pool starts another. A live upgrade crosses releases here, so STATE_FORMAT covers it too. */
import { decodeName, encodeName } from "../../ffi/bytes.ts";
import { F_SETFD, SEEK_SET } from "../../ffi/constants.ts";
import { describeErrno, type Failure } from "../../ffi/errno.ts";
import { close, fcntl } from "../../ffi/files.ts";
import { readAll, seek, writeAll } from "../../ffi/io.ts";
import { createMemoryFile } from "../../ffi/memory.ts";
import { commandLine, replaceProcess, spawn, watchProcess } from "../../ffi/process.ts";
import { socketPair } from "../../ffi/socket.ts";

export const ROLE_VARIABLE = "MERGERFS_ROLE";
export const OWN_EXECUTABLE = "/proc/self/exe";

/** The descriptors that a server starts with. */
export interface ServerStart {
  readonly device: number;
  readonly state: number;
  /** Carries the messages of {@link SAY}, each a word and perhaps a label. */
  readonly channel: number;
}

export const SAY = {
  /** With a descriptor: keep it under the label. A new server is sent them all back, and then `serve`. */
  hold: "hold",
  drop: "drop",
  serve: "serve",
  /** From the server: it serves now. */
  serving: "serving",
  /** To the server: finish what is in hand, and exit. With `hand-over`, first have every open file held. */
  stop: "stop",
  handOver: "hand-over",
  /** From the server: somebody has asked it to end the pool. */
  end: "end",
} as const;

/** A server, as its supervisor sees it. */
export interface Server {
  readonly pid: number;
  /** Readable once it is gone. */
  readonly watch: number;
  readonly channel: number;
}

/** All that a supervisor starts with. */
export interface Handover {
  readonly device: number;
  readonly state: number;
  readonly server: Server;
  readonly held: [string, number][];
  /** The mount's device number, by which it is told from a later one on the same directory. */
  readonly mount: string;
}

function environment(role: string): Record<string, string> {
  return { PATH: Deno.env.get("PATH") ?? "/usr/bin:/bin", [ROLE_VARIABLE]: role };
}

function start(executable: string, role: string, descriptors: number[]): number {
  const pid = spawn(executable, commandLine(), environment(role), descriptors.map((fd) => [fd, fd]));
  if (pid < 0) throw new Error(`cannot start the pool's ${role.split(" ")[0]}: ${describeErrno(pid)}`);
  return pid;
}

export function startServer(executable: string, device: number, state: number): Server {
  const [channel, theirs] = socketPair();
  try {
    const pid = start(executable, `server ${device} ${state} ${theirs}`, [device, state, theirs]);
    return { pid, watch: watchProcess(pid), channel };
  } catch (error) {
    close(channel);
    throw error;
  } finally {
    close(theirs);
  }
}

/** The descriptors that a handover needs, the first of which holds its text. */
function pack(handover: Handover): number[] {
  const fd = createMemoryFile("mergerfs-handover", 0);
  const status = fd < 0 ? fd : writeAll(fd, encodeName(JSON.stringify(handover)));
  if (status < 0) throw new Error(`cannot hand the pool over: ${describeErrno(status)}`);
  return [fd, ...descriptorsOf(handover)];
}

export function descriptorsOf({ device, state, server, held }: Handover): number[] {
  return [device, state, server.watch, server.channel, ...held.map(([, fd]) => fd)];
}

export function unpack(fd: number): Handover {
  seek(fd, 0n, SEEK_SET);
  const text = readAll(fd);
  close(fd);
  if (typeof text === "number") throw new Error(`${ROLE_VARIABLE} is for the pool's own processes: unset it`);
  return JSON.parse(decodeName(text));
}

export function startSupervisor(handover: Handover): number {
  const descriptors = pack(handover);
  const pid = start(OWN_EXECUTABLE, `supervisor ${descriptors[0]}`, descriptors);
  close(descriptors[0]);
  return pid;
}

/** Makes this process the supervisor of another executable. It keeps its pid, which systemd may be watching. */
export function becomeSupervisor(executable: number, handover: Handover): Failure {
  const descriptors = pack(handover);
  for (const fd of descriptors) fcntl(fd, F_SETFD, 0);
  return replaceProcess(executable, commandLine(), environment(`supervisor ${descriptors[0]}`));
}
