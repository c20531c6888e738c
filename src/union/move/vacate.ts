/** Takes an empty directory off a branch without the pool showing any change. */
import { EROFS } from "../../../ffi/errno.ts";
import { rmdirAt } from "../../../ffi/files.ts";
import type { Branch } from "../../branches/branch.ts";
import { PoolPath } from "../../branches/path.ts";
import { isAbsence } from "../../errors/kinds.ts";
import { pickCopies } from "../../policies/table.ts";
import type { Copy } from "../copy.ts";
import { checkEmpty } from "../entries.ts";
import { examine } from "../locate.ts";
import { copyMetadata } from "../metadata.ts";
import type { Directories, Name } from "./directories.ts";
import type { Outcome } from "./journal.ts";

/** `spare` gets the directory if no other branch has it. */
export function vacate(directories: Directories, from: Branch, spare: Branch, name: Name): Outcome {
  const { pool } = directories;
  directories.settle();
  const mark = pool.opened.mark;
  const outcome = vacateOpening(directories, from, spare, name);
  directories.settle();
  pool.opened.closeFrom(mark);
  return outcome;
}

function vacateOpening(directories: Directories, from: Branch, spare: Branch, name: Name): Outcome {
  const { pool } = directories;
  const path = PoolPath.of(name.text);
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
  const heir = pickCopies(policy, others)[0] ??
    (Math.min(0, directories.ensure(spare, name.text)) || examine(pool, spare, path));
  if (typeof heir === "number") return heir;
  if (pickCopies(policy, copies)[0] === source) {
    if (!heir.stat.isDirectory) return "shadowed";
    const status = heir.isWritable() ? copyMetadata(source.fd, source.stat, heir.fd) : 0;
    if (status < 0) return status;
    pool.forgetPaths();
  }
  return directories.change(from, name.directory, (parent) => rmdirAt(parent, name.last)) || "done";
}
