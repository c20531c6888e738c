import { allocate, type CString, cString, decodeName, encodeName } from "../../../ffi/bytes.ts";
import {
  ALLPERMS,
  LOCK_EX,
  LOCK_NB,
  O_CREAT,
  O_DIRECTORY,
  O_EXCL,
  O_NOFOLLOW,
  O_PATH,
  O_RDONLY,
  O_TRUNC,
  O_WRONLY,
  PATH_MAX,
} from "../../../ffi/constants.ts";
import { DAEMON_UID } from "../../../ffi/credentials.ts";
import { EAGAIN, EEXIST, ENOENT, EPERM, type Failure, type Status } from "../../../ffi/errno.ts";
import {
  chmod,
  chown,
  close,
  flock,
  mkdirAt,
  mknodAt,
  openAt,
  readLink,
  setTimes,
  symlinkAt,
} from "../../../ffi/files.ts";
import { fsync, readAll, syncFilesystem, writeAll } from "../../../ffi/io.ts";
import { hasWriter } from "../../../ffi/lease.ts";
import { sleep } from "../../../ffi/memory.ts";
import { spaceOf, type Stat, statAt, statOf, STATX_ATTR_APPEND } from "../../../ffi/stat.ts";
import { hasNoAttributes } from "../../../ffi/xattr.ts";
import type { Branch } from "../../branches/branch.ts";
import { firstError } from "../../errors/combine.ts";
import { openQuietly } from "../compare.ts";
import type { Copy } from "../copy.ts";
import { makeDurable, removeEmptyDirectory, unlinkOwn } from "../destroy.ts";
import { namesIn } from "../entries.ts";
import { copyMetadata, keepingMtime } from "../metadata.ts";
import { STAGING_DIRECTORY } from "../reserved.ts";
import { copyContents, type Watcher } from "./contents.ts";
import {
  type Fingerprint,
  fingerprint,
  type Journal,
  JOURNAL_FORMAT,
  parseJournal,
  rootMark,
  type Step,
} from "./journal.ts";

const AREA = cString(STAGING_DIRECTORY);
const JOURNAL = "journal";
/** An empty file, there while the journal must be kept. */
const UNFINISHED = "unfinished";
/** An empty file with this before a staged copy's name says that the copy had its name, and was taken back. */
const WITHDRAWN = "withdrawn-";
const DIRECTORY = O_RDONLY | O_DIRECTORY | O_NOFOLLOW;
/** With more files than this, one sync of the filesystem is quicker than one of each. */
export const FEW_FILES = 8;
/** Longer than a tick of the clock that stamps files. A change within the tick of the last would go unseen. */
const TICK_MILLISECONDS = 12;

/** What a `Transfer` needs to know of a staged copy. */
export interface Staged {
  readonly source: Fingerprint;
  readonly staged: string;
  readonly copy: Fingerprint;
}

/**
 * One job's directory in `.mergerfs.moves` on the branch that files are going to. Copies wait there, unlisted, until
 * they are whole. Nothing in it is ever the only copy, but its journal may be all that knows a source to be stale.
 */
export class Staging {
  readonly #startedAt = Date.now();
  /** Staged regular files that are not yet synced. */
  #unsynced: string[] = [];
  #count = 0;
  #isKept = false;
  #isLocal: boolean | undefined;
  /** Files are created with the first one's mode, as most are alike. The job's directory keeps others out. */
  #mode: number | undefined;
  #fresh: Stat | Failure | false | undefined;

  private constructor(
    readonly branch: Branch,
    readonly job: string,
    private readonly root: number,
    private readonly area: number,
    /** The job's directory. */
    readonly fd: number,
  ) {}

  /** Starts a job. It is locked, which tells others that its owner lives, until it is closed. */
  static begin(branch: Branch, job: string = crypto.randomUUID()): Staging | Failure {
    let staging: Staging | Failure = -ENOENT;
    // Another job may remove the area, or take ours for abandoned, between our steps.
    for (let attempt = 0; attempt < 8 && staging === -ENOENT; attempt++) {
      staging = Staging.#open(branch, job, true);
      if (typeof staging === "number" || staging.#lock()) continue;
      staging.close();
      staging = -ENOENT;
    }
    return staging;
  }

  /** Opens a job that exists, whoever owns it. */
  static visit(branch: Branch, job: string): Staging | Failure {
    return /^[\w-]+$/.test(job) ? Staging.#open(branch, job, false) : -ENOENT;
  }

  /** The jobs on a branch whose owner is gone, now locked by the caller, who closes or discards each. */
  static abandoned(branch: Branch): Staging[] {
    const root = branch.openRoot();
    if (root < 0) return [];
    const area = openArea(root);
    const jobs = area < 0 ? area : namesIn(area);
    if (area >= 0) close(area);
    if (typeof jobs !== "number" && jobs.length === 0) keepingMtime(root, () => removeEmptyDirectory(root, AREA));
    close(root);
    return (typeof jobs === "number" ? [] : jobs).flatMap((job) => {
      const staging = Staging.visit(branch, job);
      if (typeof staging === "number") return [];
      if (staging.#lock()) return [staging];
      staging.close();
      return [];
    });
  }

  static #open(branch: Branch, job: string, create: boolean): Staging | Failure {
    const root = branch.openRoot();
    if (root < 0) return root;
    let area = openArea(root);
    if (area === -ENOENT && create) {
      const made = keepingMtime(root, () => mkdirAt(root, AREA, 0o700));
      area = made < 0 && made !== -EEXIST ? made : openArea(root);
    }
    const made = area >= 0 && create ? mkdirAt(area, cString(job), 0o700) : 0;
    const fd = area < 0 ? area : made < 0 && made !== -EEXIST ? made : openAt(area, cString(job), DIRECTORY);
    if (fd >= 0) return new Staging(branch, job, root, area, fd);
    if (area >= 0) close(area);
    if (area >= 0 && create) keepingMtime(root, () => removeEmptyDirectory(root, AREA));
    close(root);
    return fd;
  }

  /**
   * Copies anything but a directory here, with its owner, mode, times, attributes, ACLs and holes.
   * @param isReadable The source is open for reading, and not just with O_PATH. It is then refused with EAGAIN
   * if anybody has it open for writing.
   */
  add(source: Copy, watcher?: Watcher, isReadable = false): Staged | Failure {
    const { stat } = source;
    // Neither could be removed from its branch afterwards.
    if (stat.isImmutable || stat.attributes & STATX_ATTR_APPEND) return -EPERM;
    outwaitTick(stat);
    // A store through a mapping that exists already need not show in the file's times.
    if (isReadable && hasWriter(source.fd)) return -EAGAIN;

    const staged = String(this.#count++);
    const name = cString(staged);
    const fd = stat.isFile
      ? openAt(this.fd, name, O_WRONLY | O_CREAT | O_EXCL, this.#mode ??= (stat.mode & 0o777) | 0o600)
      : this.#makeSpecial(source, name);
    let status: Status;
    if (fd < 0) status = fd;
    else if (!stat.isFile) status = copyMetadata(source.fd, stat, fd);
    else if (!isReadable) status = fill(source, fd, watcher);
    else status = copyContents(source.fd, stat, fd, watcher) || this.#dress(source, fd);
    if (status === 0 && stat.isFile) {
      // syncfs does not reach through FUSE, nor surely through a network.
      if (this.#local()) this.#unsynced.push(staged);
      else status = fsync(fd);
    }
    const copy = status < 0 ? status : statOf(fd);
    const closed = fd < 0 ? 0 : close(fd);
    if (typeof copy !== "number" && closed === 0) return { source: fingerprint(stat), staged, copy: fingerprint(copy) };
    unlinkOwn(this.fd, name);
    this.#unsynced = this.#unsynced.filter((other) => other !== staged);
    return typeof copy === "number" ? copy : closed;
  }

  /** Writes the journal, and returns once it and every staged copy are on the disk. */
  seal(steps: readonly Step[]): Status {
    const files = this.#unsynced;
    this.#unsynced = [];
    // The copies go first: whoever finds a journal after a power cut takes them to be whole.
    const synced = files.length > FEW_FILES
      ? syncFilesystem(this.fd)
      : firstError(files.map((name) => this.#sync(name)));
    // btrfs keeps a symlink or a device only with its directory, and recovery takes a missing one for published.
    const named = (): Status => files.length < this.#count ? makeDurable(this.fd) : 0;
    return synced || named() || this.write(JOURNAL, JSON.stringify(this.journalOf(steps))) || this.#sync(JOURNAL);
  }

  /** What {@link seal} writes. */
  journalOf(steps: readonly Step[]): Journal {
    const paths = new Set(steps.map(({ from }) => from));
    const roots = Object.fromEntries([...paths].map((path) => [path, rootMark(path)]));
    return { format: JOURNAL_FORMAT, startedAt: this.#startedAt, steps, roots };
  }

  get isKept(): boolean {
    return this.#isKept;
  }

  /** Whether a staged copy has left to take its name, and has not been taken back. */
  wasPublished(staged: string): boolean {
    return [staged, WITHDRAWN + staged].every((name) => statAt(this.fd, cString(name)) === -ENOENT);
  }

  markWithdrawn(staged: string, isWithdrawn: boolean): void {
    this.branch.enter();
    if (isWithdrawn) this.write(WITHDRAWN + staged, "");
    else unlinkOwn(this.fd, cString(WITHDRAWN + staged));
  }

  /** Makes {@link discard} leave the job, in this process and in any other, until a later switch has finished it. */
  keep(): void {
    if (this.#isKept) return;
    this.#isKept = true;
    this.branch.enter();
    this.write(UNFINISHED, "");
  }

  /** What to tell the administrator of a job that {@link discard} has left. */
  whyKept(journal: Journal | null): string {
    const sources = [...new Set(journal?.steps.map(({ from }) => from))].join(" and ") || "its source";
    return `a move from ${sources} to ${this.branch.path} was cut short, and cannot be finished until both are ` +
      `present and writable; if a disk is gone for good, remove ${this.branch.path}/${STAGING_DIRECTORY}/${this.job}`;
  }

  /** Undoes {@link keep} as a switch begins, and returns whether the job had been kept. */
  resume(): boolean {
    this.#isKept = false;
    this.branch.enter();
    return unlinkOwn(this.fd, cString(UNFINISHED)) === 0;
  }

  /** Null if the job was never sealed. Throws a RangeError if a later release wrote it. */
  journal(): Journal | null {
    const text = this.read(JOURNAL);
    // One that cannot be read now may be read later.
    if (text === null && statAt(this.fd, cString(JOURNAL)) !== -ENOENT) this.#isKept = true;
    try {
      return text === null ? null : parseJournal(text);
    } catch (error) {
      if (error instanceof RangeError) throw error;
      // No name changes before the journal is whole.
      return null;
    }
  }

  write(name: string, text: string): Status {
    const fd = openAt(this.fd, cString(name), O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW, 0o600);
    return fd < 0 ? fd : firstError([writeAll(fd, encodeName(text)), close(fd)]);
  }

  read(name: string): string | null {
    const fd = openAt(this.fd, cString(name), O_RDONLY | O_NOFOLLOW);
    if (fd < 0) return null;
    const bytes = readAll(fd);
    close(fd);
    return typeof bytes === "number" ? null : decodeName(bytes);
  }

  /** Closes the job and removes it, and the area with its last job. Returns false if it has to stay. */
  discard(): boolean {
    this.branch.enter();
    const names = namesIn(this.fd);
    // The journal goes first, since with it a missing copy would be taken for published.
    const stays = this.#isKept || typeof names === "number" || names.includes(UNFINISHED) ||
      (names.includes(JOURNAL) && unlinkOwn(this.fd, cString(JOURNAL)) < 0);
    if (stays) {
      this.close();
      return false;
    }
    for (const name of names) if (name !== JOURNAL) unlinkOwn(this.fd, cString(name));
    removeEmptyDirectory(this.area, cString(this.job));
    const others = namesIn(this.area, 1);
    if (typeof others !== "number" && others.length === 0) {
      keepingMtime(this.root, () => removeEmptyDirectory(this.root, AREA));
    }
    this.close();
    return true;
  }

  /** Lets go of the job and leaves it there. */
  close(): void {
    for (const fd of [this.fd, this.area, this.root]) close(fd);
  }

  /** A filesystem without locks cannot say that the job is taken. */
  #lock(): boolean {
    if (flock(this.fd, LOCK_EX | LOCK_NB) === -EAGAIN) return false;
    const stat = statOf(this.fd);
    return typeof stat !== "number" && stat.nlink > 0;
  }

  /** `copyMetadata` in half the calls, for the usual file that has no attributes and inherits no ACL. */
  #dress({ fd, stat }: Copy, to: number): Status {
    // Every new file in the job starts as the first did.
    const fresh = this.#fresh ??= hasNoAttributes(to) && statOf(to);
    if (typeof fresh !== "object" || !hasNoAttributes(fd)) return copyMetadata(fd, stat, to);
    const owned = fresh.uid === stat.uid && fresh.gid === stat.gid ? 0 : chown(to, stat.uid, stat.gid);
    return owned || (fresh.mode === stat.mode ? 0 : chmod(to, stat.mode & ALLPERMS)) || setTimes(to, stat);
  }

  #local(): boolean {
    if (this.#isLocal !== undefined) return this.#isLocal;
    const space = spaceOf(this.fd);
    return this.#isLocal = typeof space !== "number" && space.isLocal;
  }

  #sync(name: string): Status {
    const fd = openAt(this.fd, cString(name), O_RDONLY | O_NOFOLLOW);
    return fd < 0 ? fd : firstError([fsync(fd), close(fd)]);
  }

  #makeSpecial({ fd, stat }: Copy, name: CString): number {
    let status: Status;
    if (stat.isSymlink) {
      const target = allocate(PATH_MAX + 1);
      status = Math.min(0, readLink(fd, target.subarray(0, PATH_MAX))) || symlinkAt(target, this.fd, name);
    } else {
      status = mknodAt(this.fd, name, stat.type | 0o600, stat.rdev);
    }
    return status < 0 ? status : openAt(this.fd, name, O_PATH | O_NOFOLLOW);
  }
}

/** Returns once any further change to a file is sure to give it another ctime. */
export function outwaitTick(stat: Stat): void {
  const age = Date.now() - (stat.ctime * 1000 + stat.ctimeNsec / 1e6);
  if (age > -TICK_MILLISECONDS && age < TICK_MILLISECONDS) sleep(TICK_MILLISECONDS - age);
}

/** Makes the empty open file `to` a full copy of a regular file. */
export function fill(source: { readonly fd: number; readonly stat: Stat }, to: number, watcher?: Watcher): Status {
  const from = openQuietly(source.fd);
  if (from < 0) return from;
  const status = copyContents(from, source.stat, to, watcher) || copyMetadata(from, source.stat, to);
  close(from);
  return status;
}

/** Journals tell root what to remove, so an area that somebody else could have written is refused. */
function openArea(root: number): number {
  const fd = openAt(root, AREA, DIRECTORY);
  if (fd < 0) return fd;
  const stat = statOf(fd);
  const trusted = typeof stat !== "number" && stat.uid === DAEMON_UID && (stat.mode & 0o022) === 0;
  if (trusted) return fd;
  close(fd);
  return -EPERM;
}
