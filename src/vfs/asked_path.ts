/**
 * Finds out by which of its hard links a caller reached a node, which a request does not say. Scripts act on the path
 * that `user.mergerfs.fullpath` gives, so it must be the one that they asked about.
 *
 * The first try is refused with ESTALE. The kernel then looks the whole path up afresh, and tries once more.
 */
import { NATIVE } from "../../ffi/architecture.ts";
import { Errno, type Failure } from "../../ffi/errno.ts";
import { readText } from "../../ffi/io.ts";
import type { NodeId } from "../state/ids.ts";
import type { Filesystem } from "./filesystem.ts";

/** Puts the path that the caller used for a node in `fs.path`. False if it has none. */
export function findAskedPath(fs: Filesystem, node: NodeId): boolean | Failure {
  const { worker: { linkWatch }, pool: { caller: { pid } } } = fs;
  if (linkWatch.isOn(pid, node) || !fs.nodes.hasSeveralNames(node) || !asksByPath(fs, node)) {
    return linkWatch.end(pid, node, fs.path);
  }
  linkWatch.start(pid, node);
  return Errno.ESTALE;
}

/** The kernel does not try again for a descriptor. */
function asksByPath({ nodes, pool }: Filesystem, node: NodeId): boolean {
  if (!nodes.isOpen(node)) return true;
  for (let looks = 0; looks < 100; looks++) {
    const call = readText(`/proc/${pool.caller.pid}/syscall`);
    // The caller may not have gone to sleep yet.
    if (!call?.startsWith("running")) return [NATIVE.SYS_getxattr, NATIVE.SYS_lgetxattr].includes(parseInt(call ?? ""));
  }
  return false;
}
