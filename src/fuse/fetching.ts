/** `func.readdir=cosr` and `cor`: a worker posts a listing's parts in its slot, and parked workers fetch them too. */
import { ENOENT } from "../../ffi/errno.ts";
import { close } from "../../ffi/files.ts";
import { fuse_in_header } from "../../ffi/fuse_protocol.ts";
import { Futex } from "../../ffi/memory.ts";
import type { Settings } from "../config/settings.ts";
import { type FetchedParts, fetchPart } from "../union/list.ts";
import type { Context } from "./context.ts";
import { Request } from "./request.ts";
import { HEADER } from "./state/layout.ts";
import { ACTIVITY, MAX_PARTS, SLOT, Slot, slotAt } from "./state/slot.ts";

/** Changes with each listing, so that a part that comes too late is not taken for the next one's. */
const TICKET = SLOT.board;
const COUNT = SLOT.board + 1;
const NEXT = SLOT.board + 2;
const RUNNING = SLOT.board + 3;
const SETTINGS_VERSION = SLOT.board + 4;
/** The path itself is in the slot's reply. */
const PATH_LENGTH = SLOT.board + 5;
const DELIVERED = SLOT.board + 6;

const PENDING = -0x7fffffff;
/** Each costs the memory of a worker. */
const MOST_FETCHERS = 16;
const STALL_CHECK_MILLISECONDS = 50;

/** How many branches are read at once. */
export function fetchersWanted({ readdir: { kind, threads }, branches }: Settings): number {
  if (kind === "seq") return 1;
  const asked = threads < 0 ? Math.floor(navigator.hardwareConcurrency / -threads) : threads || branches.length;
  return Math.max(1, Math.min(asked, branches.length, MOST_FETCHERS));
}

/** The parts of the directory at `c.path`. Their descriptors are the operation's. */
export function fetchAtOnce(c: Context): FetchedParts | undefined {
  const { pool, slot, path, tables } = c;
  const count = pool.branches.length;
  if (count > MAX_PARTS || path.length > slot.reply.length) return;
  const parts = tables.words.subarray(slot.at + SLOT.parts, slot.at + SLOT.parts + count);
  const delivered = new Futex(tables.words, slot.at + DELIVERED);
  slot.reply.set(path.bytes.subarray(0, path.length));
  c.locked(() => {
    parts.fill(PENDING);
    slot.set(NEXT, 0);
    slot.set(RUNNING, 0);
    slot.set(SETTINGS_VERSION, c.settingsVersion);
    slot.set(PATH_LENGTH, path.length);
    slot.set(COUNT, count);
  });
  new Futex(tables.words, HEADER.call).signal(fetchersWanted(pool.settings) - 1);
  try {
    for (;;) {
      while (fetchNext(c, slot));
      const seen = delivered.value;
      if (parts.every((part, i) => part !== PENDING || pool.branches[i].health.stalled)) break;
      c.slot.callingNothing();
      delivered.wait(seen, STALL_CHECK_MILLISECONDS);
    }
  } finally {
    tables.abandonChange();
    tables.locked(() => closeBoard(slot));
    for (const part of parts) pool.opened.own(part);
  }
  const descriptors = Array.from(parts, (part) => part === PENDING ? -ENOENT : part);
  return { descriptors, readAhead: pool.settings.readdir.kind === "cor" };
}

export function closeBoard(slot: Slot): void {
  slot.set(COUNT, 0);
  slot.set(TICKET, slot.get(TICKET) + 1);
}

/** For a parked worker: fetches the parts that others have posted. Returns whether there were any. */
export function helpFetch(c: Context): boolean {
  const { words } = c.tables;
  let helped = false;
  for (let index = 0; index < words[HEADER.slotsUsed]; index++) {
    if (words[slotAt(index) + NEXT] >= words[slotAt(index) + COUNT]) continue;
    c.refresh();
    const owner = new Slot(c.tables, index);
    helped = true;
    c.slot.set(SLOT.activity, ACTIVITY.busy);
    while (fetchNext(c, owner));
  }
  c.slot.callingNothing();
  return helped;
}

function fetchNext(c: Context, owner: Slot): boolean {
  const { pool, tables } = c;
  const job = tables.locked(() => {
    const part = owner.get(NEXT);
    if (part >= owner.get(COUNT) || owner.get(SETTINGS_VERSION) !== c.settingsVersion) return null;
    if (owner.get(RUNNING) >= fetchersWanted(pool.settings)) return null;
    owner.set(NEXT, part + 1);
    owner.set(RUNNING, owner.get(RUNNING) + 1);
    if (owner !== c.slot) adoptQuestion(c, owner);
    return { part, ticket: owner.get(TICKET) };
  });
  if (!job) return false;
  const fd = fetchPart(pool, pool.branches[job.part], c.path, pool.settings.readdir.kind === "cor");
  const wanted = tables.locked(() => {
    if (owner.get(TICKET) !== job.ticket) return false;
    owner.set(SLOT.parts + job.part, fd);
    owner.set(RUNNING, owner.get(RUNNING) - 1);
    return true;
  });
  if (!wanted && fd >= 0) close(fd);
  if (owner !== c.slot) new Futex(tables.words, owner.at + DELIVERED).signal();
  return true;
}

function adoptQuestion({ path, pool }: Context, owner: Slot): void {
  path.resize(owner.get(PATH_LENGTH));
  path.bytes.set(owner.reply.subarray(0, path.length));
  const request = new Request(owner.request);
  const { uid, gid, pid } = fuse_in_header;
  pool.caller.set(request.header(uid), request.header(gid), request.header(pid));
}
