/** `link-cow`: gives one name of a hard-linked file a copy of its own, before it is written to. */
import { cString } from "../../../ffi/bytes.ts";
import { ESTALE, type Status } from "../../../ffi/errno.ts";
import { duplicate } from "../../../ffi/files.ts";
import { statOf } from "../../../ffi/stat.ts";
import { Copy } from "../../union/copy.ts";
import { replaceExamined } from "../../union/destroy.ts";
import { examine } from "../../union/locate.ts";
import { keepingMtime } from "../../union/metadata.ts";
import type { Staging } from "../../union/move/staging.ts";
import type { Context } from "../context.ts";
import { dropName } from "../reach.ts";
import { TAKES } from "../state/claims.ts";
import { LINK } from "../state/links.ts";
import { keyOfStat, NODE } from "../state/node_record.ts";
import { whileFrozen, withJob } from "./job.ts";

/** After success the open starts again. It gives up the request's claims. */
export function breakLink(c: Context, node: number, { branch, fd, stat: seen }: Copy): Status {
  // Names that were looked up before `link-cow` was set share a node, and the request does not say which it came by.
  const link = c.links.firstOf(node);
  if (link === 0 || c.tables.words[link + LINK.sibling] !== 0) {
    while (c.links.firstOf(node) !== 0) dropName(c, node);
    return -ESTALE;
  }
  // The descriptor may be borrowed from a handle, and the freeze gives it back.
  const own = c.pool.opened.own(duplicate(fd));
  if (own < 0) return own;
  return whileFrozen(c, keyOfStat(seen), () => {
    const stat = statOf(own);
    if (typeof stat === "number") return stat;
    if (stat.nlink <= 1) return 0;
    const source = new Copy(branch, own, stat);
    return withJob(c, branch, (staging) => {
      const copy = staging.add(source);
      return typeof copy === "number" ? copy : staging.seal([]) || replace(c, node, source, staging, copy.staged);
    });
  });
}

function replace(c: Context, node: number, { branch, stat }: Copy, staging: Staging, staged: string): Status {
  const { pool, path, links, tables: { words } } = c;
  c.lock();
  let link: number;
  do link = links.firstOf(node); while (
    link !== 0 && !c.claims.tryPaths(TAKES, words[link + LINK.parent], words[link + LINK.nameHash])
  );
  const named = links.pathOf(node, path);
  c.unlock();
  if (!named) return -ESTALE;
  const present = examine(pool, branch, path);
  // Somebody else has given the name its copy, and may have written to it.
  if (typeof present === "number" || !present.stat.sameInode(stat)) return 0;
  const parent = examine(pool, branch, path, path.parentEnd());
  if (typeof parent === "number") return parent;
  const status = keepingMtime(
    parent.fd,
    () => replaceExamined(staging.fd, cString(staged), parent.fd, path.name(), stat),
  );
  const copy = status || examine(pool, branch, path);
  if (typeof copy === "number") return copy;
  if (c.nodes.get(node, NODE.firstHandle) === 0) {
    c.locked(() => c.nodes.identify(node, copy.stat, branch.id));
    c.device.invalidate(node);
    return 0;
  }
  // Readers keep the old file and its node. The kernel looks the name up again, and gets another.
  dropName(c, node);
  return -ESTALE;
}
