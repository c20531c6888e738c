/** Open directories. */
import { copyBytes } from "../../../ffi/bytes.ts";
import { DT_DIR, O_DIRECTORY, O_RDONLY, R_OK } from "../../../ffi/constants.ts";
import { EINVAL, ENFILE, ENOENT, type Failure, type Status } from "../../../ffi/errno.ts";
import { access, reopen } from "../../../ffi/files.ts";
import {
  FOPEN_CACHE_DIR,
  FOPEN_KEEP_CACHE,
  fuse_dirent,
  fuse_entry_out,
  FUSE_FSYNC_FDATASYNC,
  fuse_fsync_in,
  fuse_open_out,
  fuse_read_in,
  fuse_release_in,
} from "../../../ffi/fuse_protocol.ts";
import { fsync } from "../../../ffi/io.ts";
import { firstError } from "../../errors/combine.ts";
import { DOT_ENTRIES, list } from "../../union/list.ts";
import { ENTRY, Listing } from "../../union/listing.ts";
import { ListedCopies } from "../../union/listed_copies.ts";
import { copiesOf } from "../../union/search.ts";
import { enter, prepareEntry } from "../attributes.ts";
import type { Context } from "../context.ts";
import { pinsNumbers, settleNumber } from "../directory_numbers.ts";
import { fetchAtOnce } from "../fetching.ts";
import { noteListing, spendCredit } from "../listers.ts";
import { claimNode, findNode } from "../reach.ts";
import { dropSnapshot, Snapshot, storeSnapshot } from "../snapshot.ts";
import { LISTS, USES } from "../state/claims.ts";
import { HANDLE } from "../state/handles.ts";
import { LINK } from "../state/links.ts";
import { NODE } from "../state/node_record.ts";
import { SLOT } from "../state/slot.ts";

const RELEASED = 1;
const listing = new Listing();

export function opendir(c: Context): number {
  const { pool, reply, nodes, slot } = c;
  const node = c.request.node;
  if (!pool.settings.kernelPermissionsCheck) {
    const copy = findNode(c, node, "open");
    const status = typeof copy === "number" ? copy : pool.caller.run(true, () => access(copy.fd, R_OK));
    if (status < 0) return status;
  }
  let how = 0;
  c.lock();
  if (slot.get(SLOT.opened) === 0) slot.note(SLOT.opened, c.handles.records.allocate());
  if (pool.settings.cacheReaddir) {
    // The kernel would notice a change on a branch only if it showed in the directory's mtime.
    const now = Date.now() | 0;
    const fresh = ((now - nodes.get(node, NODE.stamp)) >>> 0) < pool.settings.cacheEntry * 1000;
    if (!fresh) nodes.set(node, NODE.stamp, now);
    how = FOPEN_CACHE_DIR | (fresh ? FOPEN_KEEP_CACHE : 0);
  }
  c.unlock();
  reply.halves(fuse_open_out.fh, slot.get(SLOT.opened), 0);
  reply.int(fuse_open_out.open_flags, how);
  reply.int(fuse_open_out.backing_id, 0);
  return slot.get(SLOT.opened) === 0 ? -ENFILE : fuse_open_out.sizeof;
}

export function releasedir(c: Context): number {
  const handle = c.request.int(fuse_release_in.fh);
  if (c.slot.get(SLOT.step) === RELEASED) return 0;
  dropSnapshot(c, handle);
  c.lock();
  c.slot.note(SLOT.step, RELEASED);
  c.handles.records.free(handle);
  c.unlock();
  return 0;
}

/** A new name may be in any of the directory's copies, so all are synced. */
export function fsyncdir(c: Context): number {
  const { pool } = c;
  const copies = claimNode(c, c.request.node) ? copiesOf(pool, c.path) : -ENOENT;
  if (typeof copies === "number") return copies === -ENOENT ? 0 : copies;
  const dataOnly = (c.request.int(fuse_fsync_in.fsync_flags) & FUSE_FSYNC_FDATASYNC) !== 0;
  c.locked(() => c.claims.release());
  return firstError(
    copies.filter(({ stat }) => stat.isDirectory).map((copy) => {
      const fd = pool.opened.own(reopen(copy.fd, O_RDONLY | O_DIRECTORY));
      const status = fd < 0 ? fd : fsync(fd, dataOnly);
      return status === -EINVAL ? 0 : status;
    }),
  );
}

export function readdir(c: Context): number {
  return readEntries(c, 0);
}

export function readdirplus(c: Context): number {
  return readEntries(c, fuse_entry_out.sizeof);
}

/** @param lead The room before each entry for its attributes. */
function readEntries(c: Context, lead: number): number {
  const { request, reply, numbers, tables: { words, bytes } } = c;
  const handle = request.int(fuse_read_in.fh);
  const cookie = Number(request.long(fuse_read_in.offset));
  const snapshot = snapshotFor(c, handle, cookie);
  if (typeof snapshot === "number") return snapshot;

  noteListing(c);
  const room = request.int(fuse_read_in.size);
  const pins = pinsNumbers(c);
  let copies: ListedCopies | null | undefined;
  let length = 0;
  for (let index = snapshot.indexAfter(cookie); index < snapshot.count; index++) {
    const entry = snapshot.entryAt(index);
    const nameLength = bytes[entry + ENTRY.nameLength];
    const type = bytes[entry + ENTRY.type];
    const at = length + lead;
    const end = (at + fuse_dirent.name + nameLength + 7) & ~7;
    if (end > room) break;

    let node = 0;
    if (lead > 0 && index >= DOT_ENTRIES && spendCredit(c, type === DT_DIR)) {
      if (copies === undefined) {
        copies = claimNode(c, request.node, USES | LISTS) ? new ListedCopies(c.pool, c.path) : null;
      }
      if (copies) node = enterListed(c, length, entry, copies);
    }
    if (node <= 0) {
      reply.zero(length, lead);
      numbers.low = words[(entry + ENTRY.inoLow) >> 2];
      numbers.high = words[(entry + ENTRY.inoHigh) >> 2];
      if (type === DT_DIR && pins) settleListedNumber(c, entry, index);
    }
    reply.halves(end - 8, 0, 0);
    reply.halves(at + fuse_dirent.ino, numbers.low, numbers.high);
    reply.long(at + fuse_dirent.off, snapshot.cookieOf(index));
    reply.int(at + fuse_dirent.namelen, nameLength);
    reply.int(at + fuse_dirent.type, type);
    copyBytes(bytes, entry + ENTRY.name, nameLength, reply.bytes, at + fuse_dirent.name);
    length = end;
  }
  return length;
}

/** The directory is read afresh at its start, which is where `rewinddir` goes too. */
function snapshotFor(c: Context, handle: number, cookie: number): Snapshot | Failure {
  if (cookie !== 0) {
    const snapshot = new Snapshot(c.tables.words, c.handles.get(handle, HANDLE.snapshot));
    if (snapshot.count > 0) return snapshot;
  }
  const status = claimNode(c, c.request.node, USES | LISTS) ? takeSnapshot(c, handle) : -ENOENT;
  return status < 0 ? status : new Snapshot(c.tables.words, c.handles.get(handle, HANDLE.snapshot));
}

function takeSnapshot(c: Context, handle: number): Status {
  const { pool } = c;
  const { readdir, cacheReaddir } = pool.settings;
  const mark = pool.opened.mark;
  const status = list(pool, c.path, c.numbers, listing, readdir.kind === "seq" ? undefined : fetchAtOnce(c)) ||
    storeSnapshot(c, handle, listing, cacheReaddir || c.nodes.remembered > 0);
  pool.opened.closeFrom(mark);
  listing.clear();
  return status;
}

/** Gives the kernel an entry's node and attributes, and leaves its inode number in `c.numbers`. */
function enterListed(c: Context, at: number, entry: number, copies: ListedCopies): number {
  const { path, pool, tables: { bytes } } = c;
  const name = c.name.set(bytes, entry + ENTRY.name, bytes[entry + ENTRY.nameLength]);
  const end = path.length;
  path.push(bytes, name.start, name.length);
  const copy = copies.shown(pool.branchById(bytes[entry + ENTRY.branch] | bytes[entry + ENTRY.branch + 1] << 8));
  const node = copy === null ? 0 : enter(c, at, name, path, copy, prepareEntry(c, copy, path));
  path.resize(end);
  return node;
}

function settleListedNumber(c: Context, entry: number, index: number): void {
  const { links, tables: { words, bytes } } = c;
  let node = c.request.node;
  c.lock();
  if (index >= DOT_ENTRIES) {
    node = links.child(node, c.name.set(bytes, entry + ENTRY.name, bytes[entry + ENTRY.nameLength]));
  } else if (index > 0 && links.firstOf(node) !== 0) node = words[links.firstOf(node) + LINK.parent];
  settleNumber(c, node);
  c.unlock();
}
