/**
 * Stops programs at an exact point in their work on the disks, so that the power can be cut there.
 *
 * @module
 */
import { scratchDirectory } from "../environment.ts";
import { succeed } from "../programs.ts";
import * as sys from "../syscalls.ts";

const [CALLS, REMOVALS, CALL_LIMIT, REMOVAL_LIMIT, CLOSED, WORDS] = [0, 1, 2, 3, 4, 5];

/** How many calls were made, and how many of them were to rename or remove. */
export interface Counts {
  calls: number;
  removals: number;
}

/** Counts the calls that make, rename, remove or sync, over all programs that were started behind `wrapper`. */
export class Gate {
  private constructor(readonly wrapper: string[], private readonly control: Int32Array) {}

  static async build(): Promise<Gate> {
    const directory = scratchDirectory();
    const [program, control] = [`${directory}/gate`, `${directory}/control`];
    await succeed(["gcc", "-o", program, `${import.meta.dirname}/gate.c`]);
    Deno.writeFileSync(control, new Uint8Array(4 * WORDS));
    const { bytes } = sys.withOpen(control, sys.O_RDWR, (fd) => sys.mmap(fd, 4 * WORDS));
    return new Gate([program, control], new Int32Array(bytes.buffer));
  }

  /** Counts afresh. After this many of a kind, every call waits until its program is killed. */
  closeAfter(count: number, kind: keyof Counts): void {
    this.open();
    this.control[kind === "calls" ? CALL_LIMIT : REMOVAL_LIMIT] = count;
  }

  /** Counts afresh, and holds no further call. */
  open(): void {
    this.control.fill(0);
  }

  get counts(): Counts {
    return { calls: this.control[CALLS], removals: this.control[REMOVALS] };
  }

  /** Whether a call is waiting. */
  get isClosed(): boolean {
    return this.control[CLOSED] !== 0;
  }
}
