/** Makes the directories of the freedesktop.org trash on a branch, so that trashing a file is a rename there. */
import { cString } from "../../ffi/bytes.ts";
import { O_DIRECTORY, O_NOFOLLOW, O_RDONLY } from "../../ffi/constants.ts";
import { Errno, failed, type Failure, type Status } from "../../ffi/errno.ts";
import type { Branch, BranchFile } from "../branches/branch.ts";
import type { Pool } from "../union/pool.ts";
import { closing } from "./copies.ts";

const S_ISVTX = 0o1000;
const DIRECTORY = O_RDONLY | O_DIRECTORY | O_NOFOLLOW;

export interface Owner {
  readonly uid: number;
  readonly gid: number;
}

/**
 * Tells `report` of each directory that was missing or is unfit, with EPERM for one of the wrong owner or mode.
 * Nothing that is there is changed.
 */
export function makeTrash(
  pool: Pool,
  branch: Branch,
  owners: readonly Owner[],
  execute: boolean,
  report: (name: string, status: Status) => void,
): void {
  /** Gives the directory; ENOENT if it is only planned. */
  function ensure(parent: BranchFile | Failure, name: string, owner: Owner | null): BranchFile | Failure {
    if (failed(parent) && parent !== Errno.ENOENT) return parent;
    const entry = cString(name.slice(name.lastIndexOf("/") + 1));
    const open = (): BranchFile | Failure => failed(parent) ? parent : pool.opened.own(parent.openAt(entry, DIRECTORY));
    let directory = open();
    let status: Status = 0;
    if (directory !== Errno.ENOENT) {
      const stat = failed(directory) ? directory : directory.fstat();
      if (failed(stat)) status = stat;
      else if (owner ? stat.uid === (owner.uid | 0) : stat.mode & S_ISVTX) return directory;
      else status = Errno.EPERM;
    } else if (execute) {
      directory = failed(parent) ? parent : parent.mkdirAt(entry, 0o700) || open();
      status = failed(directory)
        ? directory
        : owner
        ? directory.chown(owner.uid, owner.gid)
        : directory.chmod(S_ISVTX | 0o777);
    }
    report(name, status);
    return status || directory;
  }

  closing(pool, () => {
    const trash = ensure(pool.opened.own(branch.openRoot()), "/.Trash", null);
    for (const owner of owners) {
      const own = ensure(trash, `/.Trash/${owner.uid}`, owner);
      for (const part of ["files", "info"]) ensure(own, `/.Trash/${owner.uid}/${part}`, owner);
    }
  });
}
