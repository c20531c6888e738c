import { DAEMON_GID, DAEMON_UID, ThreadIdentity } from "../../ffi/credentials.ts";
import { Errno, failed, type Failure } from "../../ffi/errno.ts";
import { readText } from "../../ffi/io.ts";

/** In a request's header when the kernel withholds the id, as it does on a pool that allows id-mapped mounts. */
export const UNKNOWN_ID = -1;
const NOBODY = 65534;

interface Credentials {
  readonly uid: number;
  readonly gid: number;
  readonly groups: readonly number[];
}

/**
 * The process that a request is for.
 *
 * The kernel has checked its rights on the copy that the pool shows, so the daemon acts there with its own power. On
 * any other copy it acts with the caller's rights alone, through {@link run}.
 */
export class Caller {
  uid = DAEMON_UID;
  gid = DAEMON_GID;
  pid = 0;
  readonly #identity = new ThreadIdentity();
  #credentials: Credentials | null = null;
  #restricted = false;

  /** Starts a request. */
  set(uid: number, gid: number, pid: number): void {
    this.uid = uid;
    this.gid = gid;
    this.pid = pid;
    this.#credentials = null;
  }

  /** The caller's user, looked up if the kernel withheld it. One that cannot be found out is nobody. */
  get knownUid(): number {
    return this.uid !== UNKNOWN_ID ? this.uid : this.#lookUp().uid;
  }

  get knownGid(): number {
    return this.gid !== UNKNOWN_ID ? this.gid : this.#lookUp().gid;
  }

  /** Finds out now what `knownUid` and `knownGid` will give. */
  identify(): void {
    if (this.uid === UNKNOWN_ID) this.#lookUp();
  }

  isInGroup(gid: number): boolean {
    return this.knownGid === gid || this.#lookUp().groups.includes(gid);
  }

  /** Root, or the user who mounted the pool. */
  get isAdministrator(): boolean {
    const uid = this.knownUid;
    return uid === 0 || uid === DAEMON_UID;
  }

  /** Makes calls as the daemon's own user. */
  useDaemon(): void {
    if (!this.#restricted) this.#identity.becomeDaemon();
  }

  /** Makes calls as a user, for ownership and quotas, and with the daemon's power. */
  useIds(uid: number, gid: number): void {
    if (!this.#restricted) this.#identity.become(uid, gid);
  }

  /** Gives this thread the umask for a new name, and returns the mode to ask the branch for. */
  useUmask(mode: number, umask: number): number {
    // The branch applies the umask, since only it knows whether a default ACL overrides it.
    this.#identity.setUmask(umask);
    return this.#identity.hasOwnUmask ? mode : mode & ~umask;
  }

  /** Runs `calls`; if `restricted`, with no more rights than the caller has. */
  run<T>(restricted: boolean, calls: () => T): T | Failure {
    if (!restricted || this.#restricted || !this.#identity.privileged || this.knownUid === 0) return calls();
    const { uid, gid, groups } = this.#lookUp();
    try {
      if (failed(this.#identity.restrict(uid, gid, groups))) return Errno.EACCES;
      this.#restricted = true;
      return calls();
    } finally {
      this.#restricted = false;
      this.#identity.regainPower();
    }
  }

  #lookUp(): Credentials {
    return this.#credentials ??= credentialsOf(this.uid, this.gid, readText(`/proc/${this.pid}/status`) ?? "");
  }
}

/** Groups come from the process and not from /etc/group, which knows nothing of containers. */
function credentialsOf(uid: number, gid: number, status: string): Credentials {
  const field = (name: string): number[] =>
    status.match(new RegExp(`^${name}:(.*)$`, "m"))?.[1].match(/\d+/g)?.map((id) => Number(id) | 0) ?? [];
  const [fsuid, fsgid] = [field("Uid")[3], field("Gid")[3]];
  // A kernel thread, such as the NFS server's, acts for somebody else than /proc says. It has no memory of its own.
  const speaksForItself = field("VmSize").length > 0 && (uid === UNKNOWN_ID || uid === fsuid);
  if (speaksForItself) return { uid: fsuid, gid: gid === UNKNOWN_ID ? fsgid : gid, groups: field("Groups") };
  return uid === UNKNOWN_ID ? { uid: NOBODY, gid: NOBODY, groups: [] } : { uid, gid, groups: [] };
}
