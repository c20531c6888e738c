/** Reserving, zeroing and freeing a range of an open file. */
import { FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE } from "../../../ffi/constants.ts";
import { EOPNOTSUPP, type Status } from "../../../ffi/errno.ts";
import { truncate } from "../../../ffi/files.ts";
import { fuse_fallocate_in } from "../../../ffi/fuse_protocol.ts";
import * as io from "../../../ffi/io.ts";
import { type Stat, statOf } from "../../../ffi/stat.ts";
import { isOutOfSpace } from "../../errors/kinds.ts";
import type { Context } from "../context.ts";
import { syncChange } from "../durability.ts";
import { HANDLE } from "../state/handles.ts";
import { claimWrite, hasMoved } from "./io.ts";

/** The unit of `Stat.blocks`. */
const BLOCK_BYTES = 512;

/** The kernel sends only the modes that can be done twice with no harm. */
export function fallocate(c: Context): number {
  const { request } = c;
  const handle = request.int(fuse_fallocate_in.fh);
  const mode = request.int(fuse_fallocate_in.mode);
  const [offset, length] = [request.long(fuse_fallocate_in.offset), request.long(fuse_fallocate_in.length)];
  for (let moves = 0;; moves++) {
    const fd = claimWrite(c, handle);
    const before = fd < 0 ? fd : statOf(fd);
    if (typeof before === "number") return before;
    c.slot.callingNothing();
    const passesEnd = Number(offset + length) > before.size;
    const grows = passesEnd && (mode & FALLOC_FL_KEEP_SIZE) === 0;
    const status = grows ? allocateThenGrow(fd, mode, offset, length) : io.fallocate(fd, mode, offset, length);
    if (status === 0) return syncChange(c, fd, c.handles.get(handle, HANDLE.flags));
    if (!isOutOfSpace(status) || mode & FALLOC_FL_PUNCH_HOLE) return status;
    if (passesEnd) freeBeyondEnd(c, handle, before);
    const overlap = Math.max(0, Math.min(before.size, Number(offset + length)) - Number(offset));
    const wanted = Number(length) - Math.min(overlap, before.blocks * BLOCK_BYTES);
    if (!hasMoved(c, handle, status, wanted, moves)) return status;
  }
}

/** The size changes only once all the space is had, so after a failure any growth is somebody's write. */
function allocateThenGrow(fd: number, mode: number, offset: bigint, length: bigint): Status {
  const status = io.fallocate(fd, mode | FALLOC_FL_KEEP_SIZE, offset, length);
  if (status === -EOPNOTSUPP) return io.fallocate(fd, mode, offset, length);
  return status || io.fallocate(fd, 0, offset + length - 1n, 1n);
}

/** ext4 keeps what it could get, and would stay full for everybody. Truncating a file to its own size frees that. */
function freeBeyondEnd(c: Context, handle: number, before: Stat): void {
  const { claims, handles } = c;
  // Cached pages arrive at any time, and none may land between the look at the size and the truncation.
  const key = handles.keyOf(handle);
  c.locked(() => claims.freeze(key));
  const fd = handles.descriptorOf(handle);
  const now = handles.keyOf(handle) === key ? statOf(fd) : 0;
  if (typeof now !== "number" && now.blocks > before.blocks && truncate(fd, BigInt(now.size)) === 0) {
    reserveAgain(fd, before);
  }
  c.locked(() => claims.thaw());
}

/** The truncation also freed what earlier calls had reserved beyond the end. */
function reserveAgain(fd: number, before: Stat): void {
  const now = statOf(fd);
  if (typeof now === "number" || now.blocks >= before.blocks) return;
  io.fallocate(fd, FALLOC_FL_KEEP_SIZE, BigInt(now.size), BigInt((before.blocks - now.blocks) * BLOCK_BYTES));
}
