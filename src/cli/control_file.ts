/** The client's side of a pool's control file. It works on a pool of the original mergerfs too. */

import { decodeName, encodeName } from "../../ffi/bytes.ts";
import { EACCES, ENOTCONN, EOPNOTSUPP, EPERM, Errno, failed } from "../../ffi/errno.ts";
import { describeErrno } from "../../ffi/libc.ts";
import { listAttributes, readAttribute, writeAttribute } from "../../ffi/xattr.ts";
import { absolutePath, isWithin, locate } from "../branches/locate.ts";
import { quote } from "../config/error.ts";
import { mountedPools } from "../daemon/mount_table.ts";

const PREFIX = "user.mergerfs.";

/** The mount point of the pool that `path` is in. Throws, naming the pools that there are, when it is in none. */
export function findPool(path: string): string {
  const pools = mountedPools().map(({ mountpoint }) => mountpoint);
  const { real } = locate(absolutePath(path));
  const [innermost] = pools.filter((pool) => isWithin(real, pool)).sort((a, b) => b.length - a.length);
  if (innermost !== undefined) return innermost;
  const known = pools.length === 0 ? "none is mounted" : `these are mounted: ${[...new Set(pools)].join(", ")}`;
  throw new Error(`${quote(path)} is not in a mergerfs pool (${known})`);
}

/** A key without the prefix that people copy from `getfattr`. */
export function bareKey(key: string): string {
  return key.startsWith(PREFIX) ? key.slice(PREFIX.length) : key;
}

/** Reads and writes the settings of one mounted pool. */
export class ControlFile {
  readonly mountpoint: string;
  readonly #path: string;

  constructor(mountpoint: string) {
    this.mountpoint = mountpoint;
    this.#path = `${mountpoint}/.mergerfs`;
  }

  /** The keys that the pool lists, sorted. */
  keys(): string[] {
    const names = listAttributes(this.#path);
    if (failed(names)) throw this.failure(names);
    return names.filter((name) => name.startsWith(PREFIX)).map(bareKey).sort();
  }

  /** Whether the pool's processes are gone, and have left the mount behind. */
  isDead(): boolean {
    const answer = readAttribute(this.#path, `${PREFIX}version`);
    return answer === Errno.ENOTCONN || answer === Errno.ECONNABORTED;
  }

  /** A key's value, or undefined when the pool has no such key. */
  read(key: string): string | undefined {
    const value = readAttribute(this.#path, PREFIX + key);
    if (!failed(value)) return decodeName(value);
    if (value === Errno.ENODATA) return undefined;
    throw this.failure(value);
  }

  /** Sets a key, and gives 0 or a negative errno: only the caller can say why a value was refused. */
  write(key: string, value: string): number {
    return writeAttribute(this.#path, PREFIX + key, encodeName(value));
  }

  /** The error for an errno that is not about one key. */
  failure(errno: number): Error {
    const pool = quote(this.mountpoint);
    switch (-errno) {
      case EOPNOTSUPP:
        return new Error(`${pool} has no control file because of xattr=nosys: mount it again without that`);
      case ENOTCONN:
        return new Error(`the daemon of ${pool} is gone: mount it again`);
      case EACCES:
      case EPERM:
        return new Error(
          `permission denied on the control file of ${pool}: run this with sudo, or as the user who mounted it`,
        );
      default:
        return new Error(`cannot use the control file of ${pool}: ${describeErrno(errno)}`);
    }
  }
}
