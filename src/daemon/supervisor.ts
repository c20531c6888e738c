/** The process that outlives servers. It never touches a branch or the pool, so nothing can hang it. */
import { O_PATH } from "../../ffi/constants.ts";
import { describeErrno, EAGAIN, ECONNRESET } from "../../ffi/errno.ts";
import { close, open } from "../../ffi/files.ts";
import { Futex, trimAllocator } from "../../ffi/memory.ts";
import { exitNow, kill, reap, SIGKILL } from "../../ffi/process.ts";
import { hasFailed, isReadable, receive, send, stopReceiving, untilReadable } from "../../ffi/socket.ts";
import { VERSION } from "../config/version.ts";
import { HEADER, UPGRADE_DONE, UPGRADE_FAILED } from "../fuse/state/layout.ts";
import { readPublished } from "../fuse/state/published.ts";
import type { Tables } from "../fuse/state/tables.ts";
import { becomeSupervisor, type Handover, OWN_EXECUTABLE, SAY, type Server, startServer, unpack } from "./handover.ts";
import { DaemonLog } from "./log.ts";
import { detach } from "./mount.ts";
import { poolAt } from "./mount_table.ts";
import { handleSignals, settleIn } from "./process_setup.ts";
import { loadFailure, openState, storeFailure } from "./state_file.ts";

/** A server that is asked to stop gets this long. What it has not finished by then, the next one does. */
const STOP_MILLISECONDS = 5000;
const START_MILLISECONDS = 20_000;
const EXIT_MILLISECONDS = 300;
const RETRY_MILLISECONDS = 500;

export async function runSupervisor(handoverFile: number): Promise<void> {
  const handover = unpack(handoverFile);
  exitNow(await new Supervisor(openState(handover.state), handover).run());
}

export class Supervisor {
  readonly #log: DaemonLog;
  readonly #held: Map<string, number>;
  #server: Server;
  #ending = false;
  /** The executable that is taking over, or -1. */
  #successor = -1;
  #serverIsSuccessor = false;
  #serving = true;
  #deadline: ReturnType<typeof setTimeout> | undefined;

  constructor(private readonly tables: Tables, private readonly handover: Handover) {
    this.#log = new DaemonLog(tables);
    this.#held = new Map(handover.held);
    this.#server = handover.server;
  }

  /** Returns the exit status, once the pool has ended. */
  async run(): Promise<number> {
    const { words } = this.tables;
    settleIn(this.tables);
    handleSignals(() => this.#end(), () => this.#beginUpgrade());
    if (words[HEADER.upgrade] > 0) this.#finishUpgrade(UPGRADE_DONE);
    words[HEADER.supervising] = 1;
    trimAllocator();
    for (;;) {
      await this.#listen();
      const ending = await this.#awaitExit();
      if (this.#ending || hasFailed(this.handover.device)) return 0;
      // Whoever is mounting the pool says why its first server did not start.
      if (words[HEADER.servingEpoch] === 0) return 1;
      await this.#replaceServer(ending);
    }
  }

  /** Until the server is dead. Its end of the channel stays open for as long as one of its threads is stuck. */
  async #listen(): Promise<void> {
    const { channel } = this.#server;
    const lifeline = new Futex(this.tables.words, HEADER.lifeline);
    const cut = (async (): Promise<void> => {
      while (lifeline.value !== 0) await lifeline.waitAside(1);
      stopReceiving(channel);
    })();
    for (let message; (message = receive(channel, false)) !== null;) {
      if (message === -EAGAIN) await untilReadable(channel);
      else if (typeof message !== "number") this.#hear(message.text, message.fd);
      else if (message !== -ECONNRESET) break;
    }
    this.tables.words[HEADER.lifeline] = 0;
    lifeline.wake();
    await cut;
  }

  #hear(text: string, fd: number): void {
    const [word] = text.split(" ", 1);
    const label = text.slice(word.length + 1);
    if (word === SAY.end) this.#end();
    else if (word === SAY.serving) this.#nowServing();
    else {
      if (this.#held.has(label)) close(this.#held.get(label)!);
      if (word === SAY.hold && fd >= 0) this.#held.set(label, fd);
      else this.#held.delete(label);
    }
  }

  /** Says how the server ended. A thread that takes longer is stuck in a branch, and the next server works around it. */
  async #awaitExit(): Promise<string> {
    const { pid, watch, channel } = this.#server;
    clearTimeout(this.#deadline);
    close(channel);
    const collect = async (): Promise<string | null> => {
      while (!isReadable(watch)) await untilReadable(watch);
      close(watch);
      return reap(pid);
    };
    return await Promise.race([collect(), pause(EXIT_MILLISECONDS)]) ?? "killed or crashed";
  }

  async #replaceServer(ending: string): Promise<void> {
    const { words } = this.tables;
    const reason = loadFailure(this.tables) || ending;
    if (this.#serverIsSuccessor) {
      this.#abandonUpgrade(`its server did not start: ${reason}`);
    } else if (this.#successor < 0) {
      words[HEADER.restarts]++;
      this.#log.warn(`the server, process ${this.#server.pid}, died (${reason}): another takes over`, "server died");
      storeFailure(this.tables, "");
      if (!this.#serving && ending.startsWith("status")) await pause(RETRY_MILLISECONDS);
    }
    this.#serving = false;
    while (!this.#ending && !this.#tryStart()) await pause(RETRY_MILLISECONDS);
    if (this.#ending) exitNow(0);
    for (const [label, fd] of this.#held) send(this.#server.channel, `${SAY.hold} ${label}`, fd);
    send(this.#server.channel, SAY.serve);
  }

  #tryStart(): boolean {
    this.#serverIsSuccessor = this.#successor >= 0;
    try {
      const executable = this.#serverIsSuccessor ? `/proc/self/fd/${this.#successor}` : OWN_EXECUTABLE;
      this.tables.words[HEADER.lifeline] = 1;
      this.#server = startServer(executable, this.handover.device, this.handover.state);
      if (this.#serverIsSuccessor) this.#killAfter(START_MILLISECONDS);
      return true;
    } catch (error) {
      if (this.#serverIsSuccessor) this.#abandonUpgrade((error as Error).message);
      else this.#log.warn((error as Error).message);
      return false;
    }
  }

  #nowServing(): void {
    this.#serving = true;
    if (this.#ending || !this.#serverIsSuccessor) return;
    clearTimeout(this.#deadline);
    this.tables.words[HEADER.supervising] = 0;
    const failure = becomeSupervisor(this.#successor, {
      ...this.handover,
      server: this.#server,
      held: [...this.#held],
    });
    this.tables.words[HEADER.supervising] = 1;
    this.#abandonUpgrade(`its supervisor did not start: ${describeErrno(failure)}`);
  }

  /** `mergerfs upgrade` has put its pid in the tables, which only somebody with power over this process can do. */
  #beginUpgrade(): void {
    const pid = this.tables.words[HEADER.upgrade];
    if (pid <= 0 || this.#successor >= 0 || this.#ending) return;
    storeFailure(this.tables, "");
    this.#successor = open(`/proc/${pid}/exe`, O_PATH);
    if (this.#successor < 0) return this.#abandonUpgrade(`it cannot be opened: ${describeErrno(this.#successor)}`);
    this.#stopServer(SAY.handOver);
  }

  #abandonUpgrade(reason: string): void {
    if (this.#successor >= 0) close(this.#successor);
    [this.#successor, this.#serverIsSuccessor] = [-1, false];
    storeFailure(this.tables, reason);
    this.#log.warn(`the new executable cannot take over, as ${reason}`);
    this.#finishUpgrade(UPGRADE_FAILED);
  }

  #finishUpgrade(outcome: number): void {
    const { words } = this.tables;
    if (outcome === UPGRADE_DONE) {
      words[HEADER.upgrades]++;
      this.#log.info(`upgraded: version ${VERSION} serves now`);
    }
    Atomics.store(words, HEADER.upgrade, outcome);
    new Futex(words, HEADER.upgrade).wake();
  }

  #end(): void {
    if (this.#ending) return;
    this.#ending = true;
    const { mountpoint } = readPublished(this.tables).settings;
    if (poolAt(mountpoint)?.device === this.handover.mount) detach(mountpoint);
    this.#stopServer(SAY.stop);
  }

  #stopServer(how: string): void {
    send(this.#server.channel, how);
    this.#killAfter(STOP_MILLISECONDS);
  }

  #killAfter(milliseconds: number): void {
    clearTimeout(this.#deadline);
    this.#deadline = setTimeout(() => kill(this.#server.pid, SIGKILL), milliseconds);
  }
}

function pause(milliseconds: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}
