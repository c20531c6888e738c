/** `link-cow`: gives one name of a hard-linked file a copy of its own, before it is written to. */
import { cString } from "../../../ffi/bytes.ts";
import { Errno, failed, type Status, statusOf } from "../../../ffi/errno.ts";
import { keyOfStat, NO_LINK, type NodeId } from "../../state/ids.ts";
import { Copy } from "../../union/copy.ts";
import { replaceExamined } from "../../union/destroy.ts";
import { examine } from "../../union/locate.ts";
import { keepingMtime } from "../../union/metadata.ts";
import type { Staging } from "../staging.ts";
import { withJob } from "./job.ts";
import type { Mover } from "./users.ts";

/** After success the open starts again. It gives up the request's claims. */
export function breakLink(fs: Mover, node: NodeId, file: Copy): Status {
  // Names that were looked up before `link-cow` was set share a node, and the request does not say which it came by.
  const { nodes } = fs;
  if (nodes.firstLinkOf(node) === NO_LINK || nodes.hasSeveralNames(node)) {
    while (nodes.firstLinkOf(node) !== NO_LINK) nodes.dropName(node);
    return Errno.ESTALE;
  }
  // The descriptor may be borrowed from a handle, and the freeze gives it back.
  const own = fs.pool.opened.own(file.duplicate());
  if (failed(own)) return own;
  return fs.claims.whileFrozen(keyOfStat(file.stat), () => {
    const source = Copy.of(own);
    if (failed(source) || source.stat.nlink <= 1) return statusOf(source);
    return withJob(fs, source.branch, (staging) => {
      const copy = staging.add(source);
      return failed(copy) ? copy : staging.seal([]) || replace(fs, node, source, staging, copy.staged);
    });
  });
}

function replace(fs: Mover, node: NodeId, { branch, stat }: Copy, staging: Staging, staged: string): Status {
  const { pool, path } = fs;
  if (!fs.claims.nameOf(node, path)) return Errno.ESTALE;

  const present = examine(pool, branch, path);
  // Somebody else has given the name its copy, and may have written to it.
  if (failed(present) || !present.stat.sameInode(stat)) return 0;
  const parent = examine(pool, branch, path, path.parentEnd());
  if (failed(parent)) return parent;
  const status = keepingMtime(
    parent,
    () => replaceExamined(staging.directory, cString(staged), parent, path.name(), stat),
  );
  const copy = status || examine(pool, branch, path);
  if (failed(copy)) return copy;
  if (!fs.nodes.isOpen(node)) {
    fs.nodes.identify(node, copy);
    fs.kernel.invalidate(node);
    return 0;
  }
  // Readers keep the old file and its node. The kernel looks the name up again, and gets another.
  fs.nodes.dropName(node);
  return Errno.ESTALE;
}
