/** chown, chmod, truncate and utimens, which the kernel sends as one request. */
import { ALLPERMS, S_ISGID, S_ISUID, UTIME_NOW, UTIME_OMIT } from "../../../ffi/constants.ts";
import { EPERM, EROFS, ESTALE, type Failure, type Status } from "../../../ffi/errno.ts";
import { chmod, chown, setTimes, type Times, truncate } from "../../../ffi/files.ts";
import {
  FATTR_ATIME,
  FATTR_ATIME_NOW,
  FATTR_CTIME,
  FATTR_FH,
  FATTR_GID,
  FATTR_KILL_SUIDGID,
  FATTR_MODE,
  FATTR_MTIME,
  FATTR_MTIME_NOW,
  FATTR_SIZE,
  FATTR_UID,
  fuse_setattr_in,
} from "../../../ffi/fuse_protocol.ts";
import { statOf } from "../../../ffi/stat.ts";
import type { ActionFunction } from "../../config/settings.ts";
import { pickCopies } from "../../policies/table.ts";
import { symlinkify } from "../../union/appearance.ts";
import { changeCopies, clearPrivileges } from "../../union/change.ts";
import { Copy } from "../../union/copy.ts";
import { replyAttributes } from "../attributes.ts";
import type { Context } from "../context.ts";
import { syncChange } from "../durability.ts";
import { wasOffered } from "../init.ts";
import { copiesToChange } from "../reach.ts";
import { HANDLE } from "../state/handles.ts";
import { NODE } from "../state/node_record.ts";
import { claimWrite } from "./io.ts";

const CHANGES = FATTR_MODE | FATTR_UID | FATTR_GID | FATTR_SIZE | FATTR_ATIME | FATTR_MTIME | FATTR_CTIME;

export function setattr(c: Context): number {
  const { request, pool } = c;
  const node = request.node;
  const valid = request.int(fuse_setattr_in.valid);
  const copies = valid & FATTR_FH ? openFile(c, request.int(fuse_setattr_in.fh)) : copiesToChange(c, node);
  if (typeof copies === "number") return copies;
  // A file that is open for writing stays writable, whatever has become of its branch's mode and of the policies.
  const change = (action: ActionFunction, act: (copy: Copy) => Status): Status =>
    valid & FATTR_FH ? act(copies[0]) : changeCopies(pool, action, copies, act);

  let status = (valid & CHANGES) === 0 ? touchPrivileges(c, copies) : 0;
  if (valid & (FATTR_UID | FATTR_GID)) {
    const uid = valid & FATTR_UID ? request.int(fuse_setattr_in.uid) : -1;
    const gid = valid & FATTR_GID ? request.int(fuse_setattr_in.gid) : -1;
    status ||= change("chown", ({ fd }) => chown(fd, uid, gid));
  }
  if (valid & FATTR_MODE) {
    status ||= change("chmod", ({ fd }) => chmod(fd, request.int(fuse_setattr_in.mode) & ALLPERMS));
  }
  if (valid & FATTR_SIZE) {
    const clears = losesPrivileges(c, valid & FATTR_KILL_SUIDGID);
    status ||= change("truncate", ({ fd }) => {
      pool.monitor.callingNothing();
      if (clears) clearPrivileges(c.pool, fd);
      const truncated = truncate(fd, request.long(fuse_setattr_in.size));
      if (truncated < 0 || (valid & FATTR_FH) === 0) return truncated;
      return syncChange(c, fd, c.handles.get(request.int(fuse_setattr_in.fh), HANDLE.flags));
    });
  }
  if (valid & (FATTR_ATIME | FATTR_MTIME)) {
    const times = timesOf(c, valid);
    status ||= change("utimens", ({ fd }) => setTimes(fd, times));
  }
  return status || replyChanged(c, copies);
}

/** Whether a truncation clears setuid and setgid. The kernel says so only under `handle-killpriv-v2`. */
export function losesPrivileges({ pool, tables }: Context, flag: number): boolean {
  const kernelSays = pool.settings.handleKillprivV2 && wasOffered(tables, "FUSE_HANDLE_KILLPRIV_V2");
  return flag !== 0 || (!kernelSays && pool.caller.knownUid !== 0);
}

function openFile(c: Context, handle: number): Copy[] | Failure {
  const fd = claimWrite(c, handle);
  const stat = fd < 0 ? fd : statOf(fd);
  return typeof stat === "number"
    ? stat
    : [new Copy(c.pool.branchById(c.handles.get(handle, HANDLE.branch)), fd, stat)];
}

/** A request that changes nothing is `chown(-1, -1)`, or comes before a write. Both clear setuid and setgid. */
function touchPrivileges(c: Context, copies: Copy[]): Status {
  const { pool } = c;
  const { stat } = pickCopies(pool.policy("getattr"), copies)[0];
  if (stat.mode & (S_ISUID | S_ISGID) && !stat.isDirectory) {
    const allowed = c.locked(() => hasWriter(c)) || [0, stat.uid].includes(pool.caller.knownUid);
    if (!allowed) return -EPERM;
  }
  const status = changeCopies(pool, "chown", copies, ({ fd }) => {
    if (stat.mode & S_ISGID && pool.caller.knownUid !== 0) clearPrivileges(pool, fd);
    return chown(fd, -1, -1);
  });
  return status === -EROFS && c.locked(() => hasWriter(c))
    ? Math.min(0, clearPrivileges(c.pool, copies[0].fd))
    : status;
}

function hasWriter({ nodes, handles, request }: Context): boolean {
  let handle = nodes.get(request.node, NODE.firstHandle);
  while (handle !== 0 && !handles.writes(handle)) handle = handles.get(handle, HANDLE.next);
  return handle !== 0;
}

function timesOf({ request }: Context, valid: number): Times {
  const nanoseconds = (given: number, now: number, field: number): number =>
    valid & now ? UTIME_NOW : valid & given ? request.int(field) : UTIME_OMIT;
  return {
    atime: Number(request.long(fuse_setattr_in.atime)),
    atimeNsec: nanoseconds(FATTR_ATIME, FATTR_ATIME_NOW, fuse_setattr_in.atimensec),
    mtime: Number(request.long(fuse_setattr_in.mtime)),
    mtimeNsec: nanoseconds(FATTR_MTIME, FATTR_MTIME_NOW, fuse_setattr_in.mtimensec),
  };
}

function replyChanged(c: Context, before: Copy[]): number {
  const node = c.request.node;
  const after: Copy[] = [];
  for (const { branch, fd } of before) {
    branch.enter();
    const stat = statOf(fd);
    if (typeof stat === "number" && before.length === 1) return stat;
    if (typeof stat === "number") continue;
    if (stat.type !== c.nodes.typeOf(node)) symlinkify(c.pool, stat, branch, c.path);
    if (stat.type === c.nodes.typeOf(node)) after.push(new Copy(branch, fd, stat));
  }
  if (after.length === 0) return -ESTALE;
  const { stat, branch } = pickCopies(c.pool.policy("getattr"), after)[0];
  return replyAttributes(c, node, stat, branch);
}
