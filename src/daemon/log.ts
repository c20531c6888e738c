import { encodeName } from "../../ffi/bytes.ts";
import { O_APPEND, O_CREAT, O_NONBLOCK, O_WRONLY } from "../../ffi/constants.ts";
import type { Fd } from "../../ffi/descriptor.ts";
import { failed } from "../../ffi/errno.ts";
import { close, open } from "../../ffi/files.ts";
import { writeAll } from "../../ffi/io.ts";
import { describeErrno } from "../../ffi/libc.ts";
import { sendDatagram } from "../../ffi/socket.ts";
import { isWithin } from "../branches/locate.ts";
import type { SharedState } from "../state/shared_state.ts";
import type { Log } from "../union/pool.ts";

const STDERR = 2 as Fd;
const LOG_DAEMON = 3 << 3;
const PRIORITIES = { warning: 4, info: 6, debug: 7 };

/** Spells out whatever could end a line, steer a terminal or is not UTF-8, so that no name can forge a message. */
function escape(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}\p{Cs}\u2028\u2029]/gu, (character) => {
    const code = character.codePointAt(0)!;
    const isByte = code < 0x80 || (code >= 0xdc80 && code <= 0xdcff);
    return isByte ? `\\x${(code & 0xff).toString(16).padStart(2, "0")}` : `\\u{${code.toString(16)}}`;
  });
}

/** Writes to `log.file`, or else to syslog, and in the foreground to standard error too. */
export class DaemonLog implements Log {
  #version = -1;
  #file = "";
  #mountpoint = "";

  constructor(private readonly state: SharedState) {}

  info(message: string): void {
    this.#write("info", message);
  }

  debug(message: string): void {
    this.#write("debug", message);
  }

  warn(message: string, topic: string = message): void {
    const unsaid = this.state.topics.admit(topic);
    if (unsaid !== null) this.#write("warning", unsaid > 0 ? `${message} (and ${unsaid} more like it)` : message);
  }

  #write(level: keyof typeof PRIORITIES, message: string): void {
    if (this.state.settingsVersion !== this.#version) {
      const { settings, version } = this.state.published;
      [this.#file, this.#mountpoint, this.#version] = [settings.logFile, settings.mountpoint, version];
    }
    const line = escape(level === "warning" ? `warning: ${message}` : message);
    const foreground = this.state.lifecycle.isForeground;
    if (foreground) writeAll(STDERR, encodeName(`mergerfs: ${line}\n`));
    const trouble = this.#file === "" ? "" : this.#append(line);
    if (trouble === null || (foreground && level === "debug")) return;
    const head = `<${LOG_DAEMON | PRIORITIES[level]}>mergerfs[${Deno.pid}]`;
    sendDatagram("/dev/log", `${head}: ${escape(this.#mountpoint)}: ${line}${escape(trouble)}`);
  }

  /** Null on success. The file is opened for each line, so that it can be rotated and its disk unmounted. */
  #append(line: string): string | null {
    if (isWithin(this.#file, this.#mountpoint)) return " (log.file is in the pool itself)";
    const fd = open(this.#file, O_WRONLY | O_APPEND | O_CREAT | O_NONBLOCK, 0o640);
    const status = failed(fd) ? fd : writeAll(fd, encodeName(`${new Date().toISOString()} ${line}\n`));
    if (!failed(fd)) close(fd);
    return failed(status) ? ` (cannot write to ${this.#file}: ${describeErrno(status)})` : null;
  }
}
