/** Keeps upkeep from letting anybody at a file who could not get at it before. */
import { failed } from "../../ffi/errno.ts";
import type { Stat } from "../../ffi/stat.ts";
import type { Branch } from "../branches/branch.ts";
import { parentOf, PoolPath } from "../branches/path.ts";
import type { Copy } from "../union/copy.ts";
import { examine, guardedAlike } from "../union/locate.ts";
import type { Pool } from "../union/pool.ts";
import { find } from "../union/search.ts";
import { closing } from "./copies.ts";

const [READ, WRITE, SEARCH] = [4, 2, 1];
const SEARCH_BY_ALL = 0o111;
const MOST_REMEMBERED = 4096;

/** A file is guarded by the directories that the pool shows above it, and also by their copies on its own branch. */
export class Guards {
  readonly #verdicts = new Map<string, boolean>();

  constructor(private readonly pool: Pool) {}

  /** Whether what is in a directory on `from` would be no easier to reach on `to`. */
  holdFor(directory: string, from: Branch, to: Branch): boolean {
    if (directory === "") return true;
    const key = `${from.id} ${to.id}${directory}`;
    const verdict = this.#verdicts.get(key) ??
      (this.holdFor(parentOf(directory), from, to) && closing(this.pool, () => this.#holdAt(directory, from, to)));
    if (this.#verdicts.size >= MOST_REMEMBERED) this.#verdicts.clear();
    this.#verdicts.set(key, verdict);
    return verdict;
  }

  #holdAt(directory: string, from: Branch, to: Branch): boolean {
    const { pool } = this;
    const path = PoolPath.of(directory);
    const own = examine(pool, from, path);
    // The move itself will find that its source is gone.
    if (failed(own) || isOpenToAll(own)) return true;
    return [find(pool, "getattr", path), examine(pool, to, path)].some((other) =>
      !failed(other) && (guardedAlike(pool, own, other) ||
        (!hasAcl(own) && !hasAcl(other) && own.stat.uid === other.stat.uid && !widens(own.stat, other.stat, SEARCH)))
    );
  }
}

function hasAcl(copy: Copy): boolean {
  return !failed(copy.readAttribute("system.posix_acl_access"));
}

function isOpenToAll(directory: Copy): boolean {
  return (directory.stat.mode & SEARCH_BY_ALL) === SEARCH_BY_ALL && !hasAcl(directory);
}

/** Whether the owner and mode of `next` give one of `rights` to a group or to others, or let a new owner read. */
function widens(now: Stat, next: Stat, rights: number): boolean {
  const [group, others] = [now.mode >> 3, now.mode];
  const [hadGroup, hadOthers] = now.gid === next.gid ? [group, others] : [group & others, group & others];
  if (((next.mode >> 3) & ~hadGroup | next.mode & ~hadOthers) & rights) return true;
  return next.uid !== now.uid && next.uid !== 0 && !(group & others & READ);
}

/** Whether giving a copy the owner and mode of `model` would open it, or what is in it, to more users. */
export function wouldExpose(copy: Stat, isShown: boolean, model: Stat): boolean {
  if (copy.isSymlink) return false;
  // A hidden file may be the one that is shown under another of its names.
  if (isShown || (!copy.isDirectory && copy.nlink > 1)) return widens(copy, model, READ | WRITE | SEARCH);
  return copy.isDirectory && widens(copy, model, READ | SEARCH);
}
