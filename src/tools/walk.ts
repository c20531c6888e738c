/** Goes through a tree on the branches themselves, one directory at a time. Names are paths in the pool: `/a/b`. */
import { cString } from "../../ffi/bytes.ts";
import { O_DIRECTORY, O_PATH } from "../../ffi/constants.ts";
import type { Failure } from "../../ffi/errno.ts";
import { close } from "../../ffi/files.ts";
import { type Stat, statAt } from "../../ffi/stat.ts";
import type { Branch } from "../branches/branch.ts";
import { PoolPath } from "../branches/path.ts";
import { isAbsence } from "../errors/kinds.ts";
import { namesIn } from "../union/entries.ts";
import { CLONE_PREFIX, CONTROL_FILE, STAGING_DIRECTORY } from "../union/reserved.ts";

/** What one branch had under a name when it was looked at. */
export interface Sighting {
  readonly branch: Branch;
  readonly name: string;
  readonly stat: Stat;
}

export interface Walk {
  readonly branches: readonly Branch[];
  /** The directory to start in: empty for the pool's root. */
  readonly under: string;
  /** Stay out of the directories in it. */
  readonly shallow?: boolean;
  /** Also give the names that the pool uses while it clones a directory. */
  readonly drafts?: boolean;
  /** Told of what could not be read. */
  trouble(branch: Branch, name: string, failure: Failure): void;
}

/** These describe the disk that they are on, and mean something else on any other. */
const OF_THE_DISK = /^\/(\.mergerfs\.branch(_mounts_here)?|a?quota\.(user|group)|lost\+found)$/;

export function parentOf(name: string): string {
  return name.slice(0, Math.max(0, name.lastIndexOf("/")));
}

export function isDraft(name: string): boolean {
  return name.startsWith(CLONE_PREFIX, name.lastIndexOf("/") + 1);
}

/** Gives each name's copies, in the order of the branches. A directory comes after all that is in it; the root never. */
export function* walk(spec: Walk): Generator<Sighting[]> {
  const stack = [{ name: spec.under, branches: spec.branches, copies: [] as Sighting[], listed: false }];
  for (let top; (top = stack.at(-1));) {
    if (top.listed) {
      stack.pop();
      if (top.name !== "" && top.copies.length > 0 && !OF_THE_DISK.test(top.name)) yield top.copies;
      continue;
    }
    top.listed = true;
    const below: typeof stack = [];
    for (const copies of list(spec, top.branches, top.name, stack.length === 1 ? top.copies : [])) {
      const { name } = copies[0];
      const branches = copies.filter(({ stat }) => stat.isDirectory).map(({ branch }) => branch);
      if (branches.length === 0) {
        if (!OF_THE_DISK.test(name)) yield copies;
      } else if (!spec.shallow) below.push({ name, branches, copies, listed: false });
    }
    while (below.length > 0) stack.push(below.pop()!);
  }
}

/** The entries of one directory, sorted. The directory's own copies are added to `own`. */
function* list(spec: Walk, branches: readonly Branch[], directory: string, own: Sighting[]): Generator<Sighting[]> {
  const path = PoolPath.of(directory);
  const opened: { branch: Branch; fd: number; names: string[]; next: number }[] = [];
  const look = (branch: Branch, fd: number, entry: string, name: string, into: Sighting[]): void => {
    const stat = statAt(fd, cString(entry));
    if (typeof stat !== "number") into.push({ branch, name, stat });
    else if (!isAbsence(stat)) spec.trouble(branch, name, stat);
  };
  try {
    for (const branch of branches) {
      const fd = branch.open(path, path.length, O_PATH | O_DIRECTORY);
      const names = fd < 0 ? fd : namesIn(fd);
      if (fd >= 0) opened.push({ branch, fd, names: typeof names === "number" ? [] : names.sort(), next: 0 });
      if (typeof names !== "number") look(branch, fd, ".", directory, own);
      else if (!isAbsence(names) || directory === "") spec.trouble(branch, directory, names);
    }
    for (;;) {
      let entry: string | undefined;
      for (const { names, next } of opened) {
        if (next < names.length && (entry === undefined || names[next] < entry)) entry = names[next];
      }
      if (entry === undefined) return;
      const reserved = entry.startsWith(CLONE_PREFIX)
        ? !spec.drafts
        : directory === "" && (entry === STAGING_DIRECTORY || entry === CONTROL_FILE);
      const copies: Sighting[] = [];
      for (const each of opened) {
        if (each.names[each.next] !== entry) continue;
        each.next++;
        if (!reserved) look(each.branch, each.fd, entry, `${directory}/${entry}`, copies);
      }
      if (copies.length > 0) yield copies;
    }
  } finally {
    for (const { fd } of opened) close(fd);
  }
}
