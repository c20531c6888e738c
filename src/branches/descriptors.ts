import { type Fd, NO_FD } from "../../ffi/descriptor.ts";
import type { Failure } from "../../ffi/errno.ts";
import { close } from "../../ffi/files.ts";
import type { BranchFile } from "./branch.ts";

/** The descriptors of the operation in hand. They are closed together, so no way out of it can leak one. */
export class Descriptors {
  readonly #open: Fd[] = [];
  #count = 0;

  /** Takes over what an open returned, and passes it on. */
  own<T extends BranchFile | Failure>(file: T): T {
    if (typeof file === "object") this.#open[this.#count++] = file.fd;
    return file;
  }

  /** Hands a descriptor over to the caller, who closes it. */
  keep<T extends BranchFile>(file: T): T {
    const { fd } = file;
    const at = this.#open.lastIndexOf(fd, this.#count - 1);
    if (this.#count === 0 || at < 0) throw new Error(`descriptor ${fd} is not this operation's`);
    this.#open[at] = NO_FD;
    return file;
  }

  closeNow(file: BranchFile): void {
    this.keep(file).close();
  }

  /** For {@link closeFrom}, around each step of a long loop. */
  get mark(): number {
    return this.#count;
  }

  /** Closes those that were opened since `mark`; with 0, all. */
  closeFrom(mark: number): void {
    while (this.#count > mark) {
      const fd = this.#open[--this.#count];
      if (fd !== NO_FD) close(fd);
    }
  }
}
