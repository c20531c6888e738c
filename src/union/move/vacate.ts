/** Takes an empty directory off a branch without the pool showing any change. */
import { EROFS } from "../../../ffi/errno.ts";
import { rmdirAt } from "../../../ffi/files.ts";
import type { Branch } from "../../branches/branch.ts";
import type { PoolPath } from "../../branches/path.ts";
import { isAbsence } from "../../errors/kinds.ts";
import { pickCopies } from "../../policies/table.ts";
import { ensureDirectory } from "../clone.ts";
import type { Copy } from "../copy.ts";
import { checkEmpty } from "../entries.ts";
import { examine } from "../locate.ts";
import { copyMetadata, keepingMtime } from "../metadata.ts";
import type { Pool } from "../pool.ts";
import type { Outcome } from "./journal.ts";

/** `spare` gets the directory if no other branch has it. */
export function vacate(pool: Pool, from: Branch, spare: Branch, path: PoolPath): Outcome {
  const mark = pool.opened.mark;
  const outcome = vacateOpening(pool, from, spare, path);
  pool.opened.closeFrom(mark);
  return outcome;
}

function vacateOpening(pool: Pool, from: Branch, spare: Branch, path: PoolPath): Outcome {
  const source = examine(pool, from, path);
  if (typeof source === "number") return isAbsence(source) ? "done" : source;
  if (!source.stat.isDirectory || from === spare) return "changed";
  if (!source.isWritable()) return -EROFS;
  const empty = checkEmpty(source.fd);
  if (empty < 0) return empty;

  const copies = pool.branches.map((branch) => branch === from ? source : examine(pool, branch, path))
    .filter((copy): copy is Copy => typeof copy !== "number");
  const policy = pool.policy("getattr");
  const others = copies.filter((copy) => copy !== source);
  const heir = others.length > 0 ? pickCopies(policy, others)[0] : ensureDirectory(pool, spare, path, path.length);
  if (typeof heir === "number") return heir;
  if (pickCopies(policy, copies)[0] === source) {
    if (!heir.stat.isDirectory) return "shadowed";
    const status = heir.isWritable() ? copyMetadata(source.fd, source.stat, heir.fd) : 0;
    if (status < 0) return status;
    pool.forgetPaths();
  }
  const parent = examine(pool, from, path, path.parentEnd());
  if (typeof parent === "number") return parent;
  return keepingMtime(parent.fd, () => rmdirAt(parent.fd, path.name())) || "done";
}
