import { close } from "../../ffi/files.ts";

/** The descriptors of the operation in hand. They are closed together, so no way out of it can leak one. */
export class Descriptors {
  readonly #open: number[] = [];
  #count = 0;

  /** Takes over what an open returned, and passes it on. */
  own(fd: number): number {
    if (fd >= 0) this.#open[this.#count++] = fd;
    return fd;
  }

  /** Hands a descriptor over to the caller, who closes it. */
  keep(fd: number): number {
    const at = this.#open.lastIndexOf(fd, this.#count - 1);
    if (this.#count === 0 || at < 0) throw new Error(`descriptor ${fd} is not this operation's`);
    this.#open[at] = -1;
    return fd;
  }

  closeNow(fd: number): void {
    close(this.keep(fd));
  }

  /** For {@link closeFrom}, around each step of a long loop. */
  get mark(): number {
    return this.#count;
  }

  /** Closes those that were opened since `mark`; with 0, all. */
  closeFrom(mark: number): void {
    while (this.#count > mark) {
      const fd = this.#open[--this.#count];
      if (fd >= 0) close(fd);
    }
  }
}
