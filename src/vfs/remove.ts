/** Taking names away. */
import { Errno, failed, type Failure, type Status } from "../../ffi/errno.ts";
import { PURPOSE } from "../state/claim_table.ts";
import type { NodeId } from "../state/ids.ts";
import type { Name } from "../state/name.ts";
import type { Copy } from "../union/copy.ts";
import { copiesToRemove, rmdir as rmdirCopies, unlink as unlinkCopies } from "../union/remove.ts";
import { resume } from "../union/resume.ts";
import { isControlFile } from "./control/file.ts";
import type { Filesystem } from "./filesystem.ts";
import { freeSpace, prepareOrphan } from "./orphan.ts";
import { claimChild } from "./resolve.ts";
import { syncNames } from "./sync.ts";

/** Removes every copy that the policy picks, or none. A file that is open lives on as an orphan. */
export function unlink(fs: Filesystem, parent: NodeId, name: Name): Status {
  return remove(fs, parent, name, unlinkCopies);
}

/** The same for a directory, which must be empty on every branch. */
export function rmdir(fs: Filesystem, parent: NodeId, name: Name): Status {
  return remove(fs, parent, name, rmdirCopies);
}

function remove(fs: Filesystem, parent: NodeId, name: Name, removeCopies: typeof unlinkCopies): Status {
  if (isControlFile(parent, name)) return Errno.EPERM;
  const copies = copiesLeft(fs, claimChild(fs, PURPOSE.remove, parent, name));
  if (failed(copies)) return copies;

  const orphan = prepareOrphan(fs, parent, name, fs.path, copies, false);
  const status = copies.length > 0 ? removeCopies(fs.pool, fs.path, copies, fs.request) : 0;
  if (failed(status)) {
    if (orphan) fs.nodes.reprieve(orphan.node);
    return status;
  }
  const synced = syncNames(fs, parent);
  fs.nodes.detach(parent, name, orphan);
  freeSpace(fs, copies);
  return synced;
}

/** The copies of the claimed name. A replay first ends what the last server began, and may then find none. */
function copiesLeft({ pool, path, request }: Filesystem, claimed: Status): Copy[] | Failure {
  const isDone = claimed || (pool.repeating && resume(pool, request, path));
  const copies = failed(isDone) ? isDone : isDone ? Errno.ENOENT : copiesToRemove(pool, path);
  return copies === Errno.ENOENT && pool.repeating ? [] : copies;
}
