/** `.mergerfs` in the pool's root: an empty file whose extended attributes are the pool's settings. */
import { type CString, decodeName, encodeName } from "../../../ffi/bytes.ts";
import { S_IFREG } from "../../../ffi/constants.ts";
import { DAEMON_GID, DAEMON_UID } from "../../../ffi/credentials.ts";
import { Errno, failed, type Failure, type Status } from "../../../ffi/errno.ts";
import { Stat } from "../../../ffi/stat.ts";
import { CONTROL_NODE, NO_BACKING, NO_HANDLE, type NodeId, ROOT_NODE } from "../../state/ids.ts";
import type { Name } from "../../state/name.ts";
import { isForWriting } from "../../union/open.ts";
import { isControlName } from "../../union/reserved.ts";
import { Attributes, type Entry } from "../entry.ts";
import type { Filesystem } from "../filesystem.ts";
import type { Open, Opened } from "../open.ts";
import { fit, type NewXattr, OUR_PREFIX, ownKey, type Room } from "../xattr.ts";
import { listedKeys, readKey, writeKey } from "./keys.ts";

/** The kernel keeps it for good, so that reaching it never waits for a lock that a stuck request holds. */
const FOR_GOOD = 2 ** 30;

export function isControlFile(parent: NodeId, { bytes, start, length }: Name): boolean {
  return parent === ROOT_NODE && isControlName(bytes, start, length);
}

export function controlAttributes({ state }: Filesystem): Attributes {
  const time = state.lifecycle.mountedAt;
  const own = { mode: S_IFREG | 0o644, nlink: 1, uid: DAEMON_UID, gid: DAEMON_GID };
  return new Attributes(Object.assign(new Stat(), own, { atime: time, mtime: time, ctime: time }), -1, 0, FOR_GOOD);
}

export function controlEntry(fs: Filesystem): Entry {
  return { node: CONTROL_NODE, generation: 0, attributes: controlAttributes(fs), seconds: FOR_GOOD };
}

export function openControl({ flags }: Open): Opened | Failure {
  const caching = { flushes: false, directIo: true, keepsCache: false, parallelWrites: false };
  return isForWriting(flags) ? Errno.EPERM : { handle: NO_HANDLE, backing: NO_BACKING, ...caching };
}

export function getControlKey(fs: Filesystem, name: CString, room: Room): number | Failure {
  if (fs.pool.settings.xattr === "nosys") return Errno.ENOSYS;
  const key = ownKey(name);
  const value = key === null ? Errno.ENODATA : readKey(fs, key);
  return failed(value) ? value : fit(encodeName(value), room);
}

export function listControlKeys(fs: Filesystem, room: Room): number | Failure {
  if (fs.pool.settings.xattr === "nosys") return Errno.ENOSYS;
  return fit(encodeName(listedKeys().map((key) => `${OUR_PREFIX}${key}\0`).join("")), room);
}

export function setControlKey(fs: Filesystem, { name, value }: NewXattr): Status {
  if (fs.pool.settings.xattr === "nosys") return Errno.ENOSYS;
  if (!fs.pool.caller.isAdministrator) return Errno.EACCES;
  const key = ownKey(name);
  return key === null ? Errno.ENODATA : writeKey(fs, key, decodeName(value));
}
