/** Filesystems that show the files of others. What they say of a name may be a memory, or be about another branch. */
import { decodeName } from "../../ffi/bytes.ts";
import { failed, type Failure } from "../../ffi/errno.ts";
import type { Stat } from "../../ffi/stat.ts";
import type { BranchFile } from "./branch.ts";
import { currentMounts, diskOf } from "./mounts.ts";

export const POOL_TYPE = "fuse.mergerfs";
/** Not `fuseblk`, which has a device of its own. */
const STACKED_TYPE = /^(fuse(\..*)?|overlay|ecryptfs|virtiofs)$/;

function typeOf(stat: Stat): string {
  return currentMounts().byId(stat.mountId)?.type ?? "";
}

export function isStacked(stat: Stat): boolean {
  return STACKED_TYPE.test(typeOf(stat));
}

export function isInPool(stat: Stat): boolean {
  return typeOf(stat) === POOL_TYPE;
}

/** Whether `kept` may be `other`, seen through a filesystem that would go on showing it for a while after it has gone. */
export function mayBeViewOf(kept: Stat, other: Stat): boolean {
  return isStacked(kept) && diskOf(kept) !== diskOf(other);
}

/** The paths of the copies that a pool has of one of its files. Removing the file there removes them all. */
export function copiesInPool(file: BranchFile): string[] | Failure {
  const list = file.readAttribute("user.mergerfs.allpaths");
  return failed(list) ? list : decodeName(list).split("\0").filter((path) => path !== "");
}
