/** What the mount options `sync` and `dirsync` add to the operations that change names and attributes. */
import { fuse_entry_out, fuse_rename_in, OPCODES } from "../../../ffi/fuse_protocol.ts";
import type { Context, Operation } from "../context.ts";
import { hasSynchronousDirectories, isSynchronous, syncNode } from "../durability.ts";
import { SLOT } from "../state/slot.ts";
import { closeHandle } from "./release.ts";

/** For an operation on a name in the request's directory. */
export function changingName(operation: Operation): Operation {
  return (c) => {
    const result = operation(c);
    if (result < 0 || !hasSynchronousDirectories(c.pool)) return result;
    const { request } = c;
    const renames = request.opcode === OPCODES.FUSE_RENAME || request.opcode === OPCODES.FUSE_RENAME2;
    const target = renames ? request.int(fuse_rename_in.newdir) : request.node;
    const status = syncNode(c, target) || (target === request.node ? 0 : syncNode(c, request.node));
    if (status < 0 && result >= fuse_entry_out.sizeof) withdrawEntry(c);
    return status || result;
  };
}

/** For an operation on the attributes of the request's node. */
export function changingAttributes(operation: Operation): Operation {
  return (c) => {
    const result = operation(c);
    return result < 0 || !isSynchronous(c.pool) ? result : syncNode(c, c.request.node) || result;
  };
}

/** The kernel will not hear of the node in the reply, or of its handle, and so would never give them back. */
function withdrawEntry(c: Context): void {
  const { buffer, byteOffset } = c.reply.bytes;
  const node = new DataView(buffer, byteOffset).getInt32(fuse_entry_out.nodeid, true);
  const handle = c.slot.get(SLOT.opened);
  if (handle !== 0) closeHandle(c, handle, SLOT.opened, 0);
  c.locked(() => c.nodes.forget(node, 1));
}
