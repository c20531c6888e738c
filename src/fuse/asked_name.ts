/**
 * Finds out by which of its hard links a caller reached a node, which a request does not say. Scripts act on the path
 * that `user.mergerfs.fullpath` gives, so it must be the one that they asked about.
 *
 * The first try is refused with ESTALE. The kernel then looks the whole path up afresh, and tries once more.
 */
import { NATIVE } from "../../ffi/architecture.ts";
import { ESTALE, type Failure } from "../../ffi/errno.ts";
import { readText } from "../../ffi/io.ts";
import type { Context } from "./context.ts";
import { ASKER_WORDS, ASKERS } from "./state/layout.ts";
import { LINK } from "./state/links.ts";
import { NODE } from "./state/node_record.ts";

const PID = 0;
const ASKED_NODE = 1;
const FOUND_LINK = 2;
const WORDS_EACH = 4;

function placeOf(pid: number): number {
  return ASKERS + (pid * WORDS_EACH & (ASKER_WORDS - 1));
}

/** After a lookup of `c.name` has found `node`. */
export function noteName(c: Context, node: number): void {
  const { words } = c.tables;
  const at = placeOf(c.pool.caller.pid);
  if (words[at + ASKED_NODE] !== node || words[at + PID] !== c.pool.caller.pid) return;
  words[at + FOUND_LINK] = c.locked(() => c.links.find(c.request.node, c.name));
}

/** Puts the path that the caller used for the request's node in `c.path`. False if it has none. */
export function findAskedPath(c: Context): boolean | Failure {
  const { links, tables: { words }, request: { node }, pool: { caller: { pid } } } = c;
  const at = placeOf(pid);
  const isRetry = words[at + PID] === pid && words[at + ASKED_NODE] === node;
  const hasSeveral = c.locked(() => links.firstOf(node) !== 0 && words[links.firstOf(node) + LINK.sibling] !== 0);
  if (hasSeveral && !isRetry && asksByPath(c)) {
    words.set([pid, node, 0], at);
    return -ESTALE;
  }
  if (isRetry) words[at + ASKED_NODE] = 0;
  return c.locked(() => {
    let link = isRetry ? links.firstOf(node) : 0;
    while (link !== 0 && link !== words[at + FOUND_LINK]) link = words[link + LINK.sibling];
    return link === 0 ? links.pathOf(node, c.path) : links.pathThrough(link, c.path);
  });
}

/** The kernel does not try again for a descriptor. */
function asksByPath({ nodes, request, pool }: Context): boolean {
  if (nodes.get(request.node, NODE.firstHandle) === 0) return true;
  for (let looks = 0; looks < 100; looks++) {
    const call = readText(`/proc/${pool.caller.pid}/syscall`);
    // The caller may not have gone to sleep yet.
    if (!call?.startsWith("running")) return [NATIVE.SYS_getxattr, NATIVE.SYS_lgetxattr].includes(parseInt(call ?? ""));
  }
  return false;
}
