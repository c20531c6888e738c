import { type Space, spaceOf, type Stat } from "../../ffi/stat.ts";
import type { Branch } from "../branches/branch.ts";
import type { Candidate } from "../policies/table.ts";

/**
 * What one branch has at a path, held by an O_PATH descriptor until the operation ends. Acting on the descriptor
 * reaches the file that was examined, whatever happens to its name meanwhile.
 */
export class Copy implements Candidate {
  /** The kernel's check does not cover this copy, so act on it with the caller's rights alone. */
  restricted = false;
  /** The name is a symlink, and this is its target. */
  followed = false;
  /** The caller could not have come here on the branch itself. */
  unreachable = false;
  #space: Space | null | undefined;

  constructor(readonly branch: Branch, readonly fd: number, readonly stat: Stat) {}

  get space(): Space | null {
    if (this.#space === undefined) {
      const space = spaceOf(this.fd);
      this.#space = typeof space === "number" ? null : space;
    }
    return this.#space;
  }

  get mtime(): number {
    return this.stat.mtime;
  }

  get mtimeNsec(): number {
    return this.stat.mtimeNsec;
  }

  /** Whether the branch's mode and its mount both allow changes. */
  isWritable(): boolean {
    this.branch.enter();
    return this.branch.isWritable() && !this.space?.readOnly;
  }
}

/** A directory to work in, of which nothing more is asked. */
export type Directory = Pick<Copy, "branch" | "fd" | "restricted">;

/** A symlink that is shown as a directory is still removed as a link. */
export function isRealDirectory(copy: Copy): boolean {
  return copy.stat.isDirectory && !copy.followed;
}

export function copyOn(copies: Copy[], branch: Branch): Copy | undefined {
  return copies.find((copy) => copy.branch === branch);
}
