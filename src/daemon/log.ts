import { encodeName, hashBytes } from "../../ffi/bytes.ts";
import { O_APPEND, O_CREAT, O_NONBLOCK, O_WRONLY } from "../../ffi/constants.ts";
import { describeErrno } from "../../ffi/errno.ts";
import { close, open } from "../../ffi/files.ts";
import { writeAll } from "../../ffi/io.ts";
import { sendDatagram } from "../../ffi/socket.ts";
import { isWithin } from "../branches/locate.ts";
import { HEADER, TOPIC_WORDS, TOPICS } from "../fuse/state/layout.ts";
import { readPublished } from "../fuse/state/published.ts";
import type { Tables } from "../fuse/state/tables.ts";
import type { Log } from "../union/pool.ts";

const STDERR = 2;
const LOG_DAEMON = 3 << 3;
const PRIORITIES = { warning: 4, info: 6, debug: 7 };

/** A topic's words: its hash, the second when its window began, and how many messages it has had in it. */
const HASH = 0;
const SINCE = 1;
const COUNT = 2;
const WORDS_EACH = 4;
const WINDOW_SECONDS = 30;
const MOST_IN_WINDOW = 3;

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

  constructor(private readonly tables: Tables) {}

  info(message: string): void {
    this.#write("info", message);
  }

  debug(message: string): void {
    this.#write("debug", message);
  }

  /** All workers share the count. No lock guards it: a race costs at most a line too many. */
  warn(message: string, topic: string = message): void {
    const { words } = this.tables;
    const bytes = encodeName(topic);
    const hash = hashBytes(bytes, 0, bytes.length, 1);
    const at = TOPICS + (hash * WORDS_EACH & (TOPIC_WORDS - 1));
    const now = Date.now() / 1000 | 0;
    if (words[at + HASH] !== hash || Math.abs(now - words[at + SINCE]) >= WINDOW_SECONDS) {
      const unsaid = words[at + HASH] === hash ? words[at + COUNT] - MOST_IN_WINDOW : 0;
      if (unsaid > 0) message += ` (and ${unsaid} more like it)`;
      words.set([hash, now, 0], at);
    }
    if (++words[at + COUNT] <= MOST_IN_WINDOW) this.#write("warning", message);
  }

  #write(level: keyof typeof PRIORITIES, message: string): void {
    if (this.tables.words[HEADER.settingsVersion] !== this.#version) {
      const { settings, version } = readPublished(this.tables);
      [this.#file, this.#mountpoint, this.#version] = [settings.logFile, settings.mountpoint, version];
    }
    const line = escape(level === "warning" ? `warning: ${message}` : message);
    const foreground = this.tables.words[HEADER.foreground] !== 0;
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
    const status = fd < 0 ? fd : writeAll(fd, encodeName(`${new Date().toISOString()} ${line}\n`));
    if (fd >= 0) close(fd);
    return status < 0 ? ` (cannot write to ${this.#file}: ${describeErrno(status)})` : null;
  }
}
