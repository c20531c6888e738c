import type { Fd } from "../../ffi/descriptor.ts";
import { Errno, type Failure } from "../../ffi/errno.ts";
import { Futex } from "../../ffi/memory.ts";
import type { PoolPath } from "../branches/path.ts";
import { HEADER } from "./memory/layout.ts";
import { MAX_PARTS, SLOT, Slot, slotAt } from "./memory/slot.ts";
import type { Tables } from "./memory/tables.ts";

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

/** One branch's part of a listing, which a worker has undertaken to fetch. */
export interface Assignment {
  /** The position in the branch list. */
  readonly part: number;
  readonly ticket: number;
  /** The caller that the listing is for. */
  readonly uid: number;
  readonly gid: number;
  readonly pid: number;
}

/** The place in a worker's slot where it posts the parts of a listing, for parked workers to fetch too. */
export class ListingBoard {
  readonly #delivered: Futex;

  constructor(private readonly tables: Tables, private readonly slot: Slot) {
    this.#delivered = new Futex(tables.words, slot.at + DELIVERED);
  }

  /** The boards of all workers that have parts left to take. */
  static wantingHelp(tables: Tables): ListingBoard[] {
    const boards: ListingBoard[] = [];
    for (let index = 0; index < tables.words[HEADER.slotsUsed]; index++) {
      if (tables.words[slotAt(index) + NEXT] >= tables.words[slotAt(index) + COUNT]) continue;
      boards.push(new ListingBoard(tables, new Slot(tables, index)));
    }
    return boards;
  }

  /** Posts a directory's `count` parts, and wakes some helpers. False if there is no room for them. */
  post(path: PoolPath, count: number, settingsVersion: number, helpers: number): boolean {
    const { slot, tables } = this;
    if (count > MAX_PARTS || path.length > slot.reply.length) return false;
    slot.reply.set(path.bytes.subarray(0, path.length));
    slot.lock();
    this.#parts(count).fill(PENDING);
    slot.set(NEXT, 0);
    slot.set(RUNNING, 0);
    slot.set(SETTINGS_VERSION, settingsVersion);
    slot.set(PATH_LENGTH, path.length);
    slot.set(COUNT, count);
    tables.unlock();
    new Futex(tables.words, HEADER.call).signal(helpers);
    return true;
  }

  /** Undertakes the next part, and fills in the directory's path. Null if none is left, or `most` are being fetched. */
  take(settingsVersion: number, most: number, path: PoolPath): Assignment | null {
    const { slot, tables } = this;
    return tables.locked(() => {
      const part = slot.get(NEXT);
      if (part >= slot.get(COUNT) || slot.get(SETTINGS_VERSION) !== settingsVersion) return null;
      if (slot.get(RUNNING) >= most) return null;
      slot.set(NEXT, part + 1);
      slot.set(RUNNING, slot.get(RUNNING) + 1);
      path.resize(slot.get(PATH_LENGTH));
      path.bytes.set(slot.reply.subarray(0, path.length));
      return { part, ticket: slot.get(TICKET), ...slot.caller };
    });
  }

  /** False if the listing has ended without the part, whose descriptor is then still the caller's. */
  deliver({ part, ticket }: Assignment, fetched: Fd | Failure): boolean {
    const { slot } = this;
    const wanted = this.tables.locked(() => {
      if (slot.get(TICKET) !== ticket) return false;
      slot.set(SLOT.parts + part, fetched);
      slot.set(RUNNING, slot.get(RUNNING) - 1);
      return true;
    });
    this.#delivered.signal();
    return wanted;
  }

  /** Whether every part has come that is `awaited`. If not, it has slept until the next came, or for `milliseconds`. */
  isComplete(awaited: (part: number) => boolean, milliseconds: number): boolean {
    const seen = this.#delivered.value;
    if (this.#parts(this.slot.get(COUNT)).every((part, index) => part !== PENDING || !awaited(index))) return true;
    this.slot.callingNothing();
    this.#delivered.wait(seen, milliseconds);
    return false;
  }

  /** Ends the listing, and gives the parts that have come. */
  close(): (Fd | Failure)[] {
    const { slot, tables } = this;
    const count = slot.get(COUNT);
    tables.abandonChange();
    tables.locked(() => {
      slot.set(COUNT, 0);
      slot.set(TICKET, slot.get(TICKET) + 1);
    });
    return Array.from(this.#parts(count), (part) => part === PENDING ? Errno.ENOENT : part as Fd | Failure);
  }

  #parts(count: number): Int32Array {
    return this.tables.words.subarray(this.slot.at + SLOT.parts, this.slot.at + SLOT.parts + count);
  }
}
