/** Says how long work is getting on, on standard error: a bar on a terminal, and now and then a line elsewhere. */
import { encodeName } from "../../../ffi/bytes.ts";
import type { Fd } from "../../../ffi/descriptor.ts";
import { writeAll } from "../../../ffi/io.ts";
import { bar, count, duration, size } from "./text.ts";

const STDERR = 2 as Fd;
const TERMINAL_MILLISECONDS = 200;
const LOG_MILLISECONDS = 10_000;
/** A file takes about as long as this many bytes, whatever its size. */
const FILE_WEIGHT = 64 * 1024;
const CLEAR_LINE = "\r\x1b[K";

export interface Amount {
  files: number;
  bytes: number;
}

/** The line for `done` after some seconds. Without a `total` there is no telling what is left. */
export function progressLine(done: Amount, total: Amount | null, seconds: number, withBar: boolean): string {
  const rate = `${size(done.bytes / seconds)}/s`;
  if (!total) return count(done.files, "file") + (done.bytes > 0 ? `, ${size(done.bytes)}, ${rate}` : "");
  const weight = ({ files, bytes }: Amount): number => bytes + files * FILE_WEIGHT;
  const share = Math.min(0.99, weight(done) / (weight(total) || 1));
  const left = share > 0 ? `, ${duration(seconds / share - seconds)} left` : "";
  const start = `${withBar ? `${bar(share, 24)} ` : ""}${Math.floor(share * 100)}%`;
  return `${start} ${size(done.bytes)} of ${size(total.bytes)}, ${rate}${left}`;
}

export class Progress {
  readonly #done: Amount = { files: 0, bytes: 0 };
  readonly #onTerminal = Deno.stderr.isTerminal() && Deno.env.get("TERM") !== "dumb";
  readonly #startedAt = Date.now();
  #shownAt = this.#startedAt;
  #visible = false;

  constructor(private readonly total: Amount | null, private readonly label = "") {}

  advance(files: number, bytes: number): void {
    this.#done.files += files;
    this.#done.bytes += bytes;
    const now = Date.now();
    if (now - this.#shownAt < (this.#onTerminal ? TERMINAL_MILLISECONDS : LOG_MILLISECONDS)) return;
    this.#shownAt = now;
    const line = this.label + progressLine(this.#done, this.total, (now - this.#startedAt) / 1000, this.#onTerminal);
    writeAll(STDERR, encodeName(this.#onTerminal ? CLEAR_LINE + line : `${line}\n`));
    this.#visible = this.#onTerminal;
  }

  /** Takes the bar off the screen until the next step, so that something else can be printed. */
  clear(): void {
    if (this.#visible) writeAll(STDERR, encodeName(CLEAR_LINE));
    this.#visible = false;
  }
}
