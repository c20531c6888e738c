/** Makes and opens the memory that a pool's processes share. */
import { type Bytes, decodeName, encodeName } from "../../ffi/bytes.ts";
import { describeErrno } from "../../ffi/errno.ts";
import { createMemoryFile, mapShared } from "../../ffi/memory.ts";
import { statOf } from "../../ffi/stat.ts";
import type { Settings } from "../config/settings.ts";
import { messageBytes } from "../fuse/init.ts";
import { HEADER, MESSAGE_BYTES, STATE_FORMAT, STATE_NAME, stateBytes } from "../fuse/state/layout.ts";
import { Links } from "../fuse/state/links.ts";
import { Nodes } from "../fuse/state/nodes.ts";
import { packSettings, publish } from "../fuse/state/published.ts";
import { Tables } from "../fuse/state/tables.ts";
import { DaemonLog } from "./log.ts";
import { noteMounts } from "./mount_watch.ts";

export function createState(settings: Settings, foreground: boolean): { fd: number; tables: Tables } {
  const size = stateBytes(messageBytes(settings));
  const fd = createMemoryFile(STATE_NAME, size);
  if (fd < 0) {
    throw new Error(`cannot make the pool's tables: ${describeErrno(fd)}. Lift the file size limit (ulimit -f)`);
  }
  const tables = new Tables(mapShared(fd, 0, size));
  const { words } = tables;
  words[HEADER.format] = STATE_FORMAT;
  words[HEADER.lifeline] = 1;
  words[HEADER.foreground] = Number(foreground);
  words[HEADER.seed] = crypto.getRandomValues(new Int32Array(1))[0];
  words[HEADER.mountedAt] = Date.now() / 1000;
  words[HEADER.messageBytes] = messageBytes(settings);
  const packed = packSettings(settings, []);
  tables.locked(() => {
    new Nodes(tables, new Links(tables)).plant();
    publish(tables, packed);
  });
  noteMounts(tables, new DaemonLog(tables));
  return { fd, tables };
}

/** Throws if another release made it in a format that this one does not know. */
export function openState(fd: number): Tables {
  const stat = statOf(fd);
  if (typeof stat === "number") throw new Error(`cannot open the pool's tables: ${describeErrno(stat)}`);
  const memory = mapShared(fd, 0, stat.size);
  const format = new Int32Array(memory, 0, 1)[HEADER.format];
  if (format !== STATE_FORMAT) {
    throw new Error(`the pool's state has format ${format}, and this executable knows only ${STATE_FORMAT}`);
  }
  return new Tables(memory);
}

/** Keeps a few bytes at a place in the header. */
export function storeBytes(tables: Tables, at: number, bytes: Uint8Array): void {
  const kept = bytes.subarray(0, MESSAGE_BYTES - 4);
  tables.bytes.set(kept, at * 4 + 4);
  tables.words[at] = kept.length;
}

export function loadBytes(tables: Tables, at: number): Bytes {
  return tables.bytes.slice(at * 4 + 4, at * 4 + 4 + tables.words[at]);
}

/** Leaves word of why a server could not start, for whoever is waiting for it. */
export function storeFailure(tables: Tables, reason: string): void {
  storeBytes(tables, HEADER.failure, encodeName(reason));
}

export function loadFailure(tables: Tables): string {
  return decodeName(loadBytes(tables, HEADER.failure));
}
