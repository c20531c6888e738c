/** Changes to the mount table. An open /proc/self/mountinfo reports each once, to whoever polls it first. */
import { allocate } from "./bytes.ts";
import { O_RDONLY, SEEK_SET } from "./constants.ts";
import type { Fd } from "./descriptor.ts";
import { Errno, failed, type Failure } from "./errno.ts";
import { open } from "./files.ts";
import { readAll, seek } from "./io.ts";
import { libc } from "./libc.ts";
import { pollfd } from "./socket.ts";

const POLLPRI = 2;

export class MountInfo {
  readonly #request = allocate(pollfd.sizeof);
  #fd: Fd | Failure = Errno.EBADF;

  /** Whether something was mounted, unmounted or remounted since the last call. True if there is no telling. */
  hasChanged(): boolean {
    return this.#fd < 0 || libc.poll(this.#request, 1n, 0) !== 0;
  }

  /** Waits for the same, with the event loop running. Gives false if the table cannot be opened. */
  async untilChanged(): Promise<boolean> {
    if (!this.open()) return false;
    await libc.pollAside(this.#request, 1n, -1);
    return true;
  }

  /** The table's text, or null if it cannot be read. */
  read(): Uint8Array | null {
    if (!this.open() || failed(this.#fd)) return null;
    seek(this.#fd, 0n, SEEK_SET);
    const bytes = readAll(this.#fd);
    return failed(bytes) ? null : bytes;
  }

  /** Changes count from the first call that succeeds. */
  open(): boolean {
    if (this.#fd >= 0) return true;
    this.#fd = open("/proc/self/mountinfo", O_RDONLY);
    const words = new Int32Array(this.#request.buffer);
    words[pollfd.fd >> 2] = this.#fd;
    words[pollfd.events >> 2] = POLLPRI;
    return this.#fd >= 0;
  }
}
