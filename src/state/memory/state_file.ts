/** Makes and opens the memory that a pool's processes share. */
import type { Fd } from "../../../ffi/descriptor.ts";
import { failed } from "../../../ffi/errno.ts";
import { describeErrno } from "../../../ffi/libc.ts";
import { createMemoryFile, mapShared } from "../../../ffi/memory.ts";
import { statOf } from "../../../ffi/stat.ts";
import type { Settings } from "../../config/settings.ts";
import { messageBytes } from "../message_size.ts";
import { HEADER, MEMORY_FILE_NAME, STATE_FORMAT, stateBytes } from "./layout.ts";
import { Links } from "./links.ts";
import { Nodes } from "./nodes.ts";
import { packSettings, publish } from "./published.ts";
import { Tables } from "./tables.ts";

export function createState(settings: Settings, foreground: boolean): { fd: Fd; tables: Tables } {
  const size = stateBytes(messageBytes(settings));
  const fd = createMemoryFile(MEMORY_FILE_NAME, size);
  if (failed(fd)) {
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
  return { fd, tables };
}

/** Throws if another release made it in a format that this one does not know. */
export function openState(fd: Fd): Tables {
  const stat = statOf(fd);
  if (failed(stat)) throw new Error(`cannot open the pool's tables: ${describeErrno(stat)}`);
  const memory = mapShared(fd, 0, stat.size);
  const format = new Int32Array(memory, 0, 1)[HEADER.format];
  if (format !== STATE_FORMAT) {
    throw new Error(`the pool's state has format ${format}, and this executable knows only ${STATE_FORMAT}`);
  }
  return new Tables(memory);
}
