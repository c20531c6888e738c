/** Looks at the copies of a name, and compares them. */
import { sameBytes } from "../../ffi/bytes.ts";
import { EAGAIN, type Failure } from "../../ffi/errno.ts";
import type { Stat } from "../../ffi/stat.ts";
import { listAttributes, readAttribute } from "../../ffi/xattr.ts";
import type { Branch } from "../branches/branch.ts";
import { PoolPath } from "../branches/path.ts";
import { isAbsence } from "../errors/kinds.ts";
import { sameContents } from "../union/compare.ts";
import type { Copy } from "../union/copy.ts";
import { examine } from "../union/locate.ts";
import { fingerprint, isUnchanged } from "../union/move/journal.ts";
import { outwaitTick } from "../union/move/staging.ts";
import type { Pool } from "../union/pool.ts";
import { find } from "../union/search.ts";
import type { Sighting } from "./walk.ts";

/** Runs `body`, and closes what it opened through the pool. */
export function closing<T>(pool: Pool, body: () => T): T {
  const mark = pool.opened.mark;
  try {
    return body();
  } finally {
    pool.opened.closeFrom(mark);
  }
}

export function statOn(pool: Pool, branch: Branch, name: string): Stat | Failure {
  const copy = closing(pool, () => examine(pool, branch, PoolPath.of(name)));
  return typeof copy === "number" ? copy : copy.stat;
}

/** Runs `body` on what was sighted. EAGAIN if any of it has changed since, or gone. */
export function withCopies<T>(pool: Pool, sightings: readonly Sighting[], body: (copies: Copy[]) => T): T | Failure {
  return closing(pool, () => {
    const copies: Copy[] = [];
    for (const { branch, name, stat } of sightings) {
      const copy = examine(pool, branch, PoolPath.of(name));
      if (typeof copy === "number") return isAbsence(copy) ? -EAGAIN : copy;
      if (!copy.stat.sameInode(stat)) return -EAGAIN;
      if (!stat.isDirectory && !isUnchanged(copy.stat, fingerprint(stat))) return -EAGAIN;
      copies.push(copy);
    }
    return body(copies);
  });
}

/** Whether two copies could be identical, from their attributes alone. */
export function lookAlike(a: Sighting, b: Sighting): boolean {
  return a.stat.type === b.stat.type && a.stat.size === b.stat.size && !a.stat.isDirectory;
}

/** Compares byte for byte. The proof holds for as long as both keep the attributes that they were sighted with. */
export function identical(pool: Pool, a: Sighting, b: Sighting): boolean | Failure {
  if (!lookAlike(a, b)) return false;
  outwaitTick(a.stat);
  outwaitTick(b.stat);
  return withCopies(pool, [a, b], ([first, second]) => sameContents(first, second));
}

/** Whether two copies have the same owner, mode, attributes and ACLs. */
export function sameMetadata(pool: Pool, a: Sighting, b: Sighting): boolean {
  if (a.stat.mode !== b.stat.mode || a.stat.uid !== b.stat.uid || a.stat.gid !== b.stat.gid) return false;
  return withCopies(pool, [a, b], (copies) => {
    const names = copies.map(({ fd }) => listAttributes(fd)).flatMap((list) => typeof list === "number" ? [] : list);
    return names.every((name) => {
      const [first, second] = copies.map(({ fd }) => readAttribute(fd, name));
      return typeof first !== "number" && typeof second !== "number" && sameBytes(first, second);
    });
  }) === true;
}

/** The branch whose copy of a name the pool shows. */
export function shownOn(pool: Pool, name: string): Branch | undefined {
  const copy = closing(pool, () => find(pool, "getattr", PoolPath.of(name)));
  return typeof copy === "number" ? undefined : copy.branch;
}
