import { type CString, cString, encodeName, hashBytes } from "../../../ffi/bytes.ts";
import { O_CREAT, O_DIRECTORY, O_NOFOLLOW, O_RDONLY, O_WRONLY, UTIME_OMIT } from "../../../ffi/constants.ts";
import { EINVAL, ENOENT, EPERM, EROFS, type Failure, type Status } from "../../../ffi/errno.ts";
import { close, openAt, setTimes } from "../../../ffi/files.ts";
import { fsync, writeAt } from "../../../ffi/io.ts";
import { type Space, spaceOf, type Stat, statAt, statOf, STATX_ATTR_APPEND } from "../../../ffi/stat.ts";
import type { Branch } from "../../branches/branch.ts";
import { PoolPath } from "../../branches/path.ts";
import { ensureDirectory } from "../clone.ts";
import { removeEmptyDirectory, statAfresh } from "../destroy.ts";
import { namesIn } from "../entries.ts";
import type { Pool } from "../pool.ts";
import { CLONE_PREFIX } from "../reserved.ts";
import type { Staging } from "./staging.ts";

/** In the job's directory: the mtime that a directory is owed, in case we die before it gets it back. */
const OWED = "mtime";
/** A directory that has changed later than this after the note was changed by somebody else. */
const OWED_SECONDS = 2;

/** A path in the pool, taken apart once. */
export interface Name {
  readonly text: string;
  /** Empty for the root. */
  readonly directory: string;
  readonly last: CString;
}

export function nameOf(path: string): Name {
  const isTidy = path.startsWith("/") && !path.endsWith("/") && !path.includes("//");
  const text = isTidy ? path : `/${path}`.replace(/\/+(?=\/|$)/g, "");
  const slash = text.lastIndexOf("/");
  return { text, directory: text.slice(0, slash), last: cString(text.slice(slash + 1)) };
}

/** The directories that a switch works in. Each is opened once and synced once, and keeps its mtime. */
export class Directories {
  /** By path, and then by the id of the branch. */
  readonly #open = new Map<string, Map<number, number>>();
  readonly #changed = new Set<number>();
  /** The directory that is being changed, and its attributes before. */
  #current: { fd: number; branch: Branch; before: Stat } | null = null;
  /** Kept open and overwritten: ext4 starts writing out a file that is truncated, written and closed. */
  #note: number | undefined;

  readonly #spaces = new Map<number, Space | Failure>();
  readonly #hindrances = new Map<number, Status>();
  readonly #absent = new Map<Branch, boolean>();
  /** Marks what the job sets aside. It comes from the job's name, so that recovery has it too. */
  readonly tag: number;

  constructor(readonly pool: Pool, private readonly staging: Staging) {
    const job = encodeName(staging.job);
    this.tag = hashBytes(job, 0, job.length, 1) >>> 1;
  }

  stat(branch: Branch, name: Name): Stat | Failure {
    const fd = this.open(branch, name.directory);
    return fd < 0 ? fd : statAt(fd, name.last);
  }

  /** {@link stat}, past whatever the kernel remembers of a filesystem that is not local. */
  statAfresh(branch: Branch, name: Name): Stat | Failure {
    const fd = this.open(branch, name.directory);
    return fd < 0 ? fd : this.isLocal(branch, name.directory) ? statAt(fd, name.last) : statAfresh(fd, name.last);
  }

  isLocal(branch: Branch, directory: string): boolean {
    const space = this.#spaceOf(this.open(branch, directory));
    return typeof space !== "number" && space.isLocal;
  }

  isAbsent(branch: Branch): boolean {
    if (!this.#absent.has(branch)) this.#absent.set(branch, branch.isAbsent());
    return this.#absent.get(branch)!;
  }

  /** Why no name can be removed from a directory, as far as that can be told without trying. */
  hindrance(branch: Branch, directory: string): Status {
    if (!branch.isWritable()) return -EROFS;
    const fd = this.open(branch, directory);
    if (fd < 0) return fd;
    let status = this.#hindrances.get(fd);
    if (status === undefined) {
      const [stat, space] = [statOf(fd), this.#spaceOf(fd)];
      if (typeof stat === "number") status = stat;
      else if (stat.isImmutable || stat.attributes & STATX_ATTR_APPEND) status = -EPERM;
      else status = typeof space !== "number" && space.readOnly ? -EROFS : 0;
      this.#hindrances.set(fd, status);
    }
    return status;
  }

  /** Has a directory synced with the changed ones, since a switch that was cut short may have changed it. */
  willSync(branch: Branch, directory: string): Status {
    const fd = this.open(branch, directory);
    if (fd >= 0) this.#changed.add(fd);
    return Math.min(0, fd);
  }

  open(branch: Branch, directory: string): number {
    let copies = this.#open.get(directory);
    if (!copies) this.#open.set(directory, copies = new Map());
    let fd = copies.get(branch.id);
    if (fd === undefined) {
      const path = PoolPath.of(directory);
      copies.set(branch.id, fd = branch.open(path, path.length, O_RDONLY | O_DIRECTORY));
    }
    branch.enter();
    return fd;
  }

  /** Opens a directory, cloning it and those above it if they are missing. */
  ensure(branch: Branch, directory: string): number {
    const fd = this.open(branch, directory);
    if (fd !== -ENOENT || directory === "") return fd;
    const path = PoolPath.of(directory);
    const above = nameOf(directory).directory;
    // Clones take their times from other directories, which must have theirs back by then.
    this.settle();
    const status = Math.min(0, this.ensure(branch, above)) || this.change(branch, above, () => {
      const mark = this.pool.opened.mark;
      const clone = ensureDirectory(this.pool, branch, path, path.length);
      this.pool.opened.closeFrom(mark);
      return typeof clone === "number" ? clone : 0;
    });
    this.#open.get(directory)!.delete(branch.id);
    return status || this.open(branch, directory);
  }

  /** Adds or removes an entry. The directory gets its mtime back when the next change is in another, or on `settle`. */
  change(branch: Branch, directory: string, call: (fd: number) => Status): Status {
    const fd = this.open(branch, directory);
    if (fd < 0) return fd;
    if (this.#current?.fd !== fd) {
      this.settle();
      branch.enter();
      const before = statOf(fd);
      if (typeof before === "number") return before;
      this.#writeNote(JSON.stringify([branch.path, directory, before.mtime, before.mtimeNsec, Date.now()]));
      this.#current = { fd, branch, before };
      this.#changed.add(fd);
      branch.enter();
    }
    return call(fd);
  }

  settle(): void {
    if (!this.#current) return;
    const { fd, branch, before } = this.#current;
    branch.enter();
    setMtime(fd, before.mtime, before.mtimeNsec);
    this.#current = null;
  }

  /** Puts right the directory that a switch was changing when it was cut short. */
  repay(): void {
    const note = this.staging.read(OWED)?.match(/^([^\n]*)\n/)?.[1];
    if (!note) return;
    const [path, directory, mtime, mtimeNsec, notedAt] = parseNote(note);
    const branch = this.pool.branchAt(path);
    const fd = branch ? this.open(branch, directory) : -ENOENT;
    const stat = fd < 0 ? fd : statOf(fd);
    const isOurs = typeof stat !== "number" && Math.abs(stat.mtime - notedAt / 1000) <= OWED_SECONDS;
    if (isOurs) {
      removeDrafts(fd);
      setMtime(fd, mtime, mtimeNsec);
    }
    this.#writeNote("");
  }

  /** Returns once the changes so far are on the disk. */
  sync(): Status {
    this.settle();
    if (this.#note !== undefined) this.#writeNote("");
    this.pool.monitor.callingNothing();
    let status = 0;
    for (const fd of this.#changed) {
      const synced = fsync(fd);
      // Some filesystems cannot sync a directory, and have no need to.
      if (synced !== -EINVAL) status ||= synced;
    }
    this.#changed.clear();
    return status;
  }

  /** Syncs and closes them all. */
  finish(): Status {
    const status = this.sync();
    for (const copies of this.#open.values()) for (const fd of copies.values()) if (fd >= 0) close(fd);
    this.#open.clear();
    if (this.#note !== undefined && this.#note >= 0) close(this.#note);
    this.#note = undefined;
    return status;
  }

  #spaceOf(fd: number): Space | Failure {
    let space = this.#spaces.get(fd);
    if (space === undefined) this.#spaces.set(fd, space = fd < 0 ? fd : spaceOf(fd));
    return space;
  }

  /** Only the first line counts. On a full disk this may fail, which puts no more than an mtime at risk. */
  #writeNote(line: string): void {
    this.staging.branch.enter();
    this.#note ??= openAt(this.staging.fd, cString(OWED), O_WRONLY | O_CREAT | O_NOFOLLOW, 0o600);
    const bytes = encodeName(`${line}\n`);
    if (this.#note >= 0) writeAt(this.#note, bytes, bytes.length, 0n);
  }
}

/** The note is never synced, so a power cut can leave anything in it. */
function parseNote(note: string): [string, string, number, number, number] {
  try {
    return JSON.parse(note);
  } catch {
    return ["", "", 0, 0, 0];
  }
}

/** Removes the half-made clones that are older than this thread, and so are not being worked on. */
function removeDrafts(fd: number): void {
  const names = namesIn(fd);
  for (const name of typeof names === "number" ? [] : names.filter((name) => name.startsWith(CLONE_PREFIX))) {
    const stat = statAt(fd, cString(name));
    const isStale = typeof stat !== "number" && stat.ctime * 1000 + stat.ctimeNsec / 1e6 < performance.timeOrigin;
    if (isStale) removeEmptyDirectory(fd, cString(name));
  }
}

function setMtime(fd: number, mtime: number, mtimeNsec: number): void {
  setTimes(fd, { atime: 0, atimeNsec: UTIME_OMIT, mtime, mtimeNsec });
}
