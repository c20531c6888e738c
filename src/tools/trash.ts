/** Makes the directories of the freedesktop.org trash on a branch, so that trashing a file is a rename there. */
import { cString } from "../../ffi/bytes.ts";
import { O_DIRECTORY, O_NOFOLLOW, O_RDONLY } from "../../ffi/constants.ts";
import { ENOENT, EPERM, type Status } from "../../ffi/errno.ts";
import { chmod, chown, mkdirAt, openAt } from "../../ffi/files.ts";
import { statOf } from "../../ffi/stat.ts";
import type { Branch } from "../branches/branch.ts";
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
  function ensure(parent: number, name: string, owner: Owner | null): number {
    if (parent < 0 && parent !== -ENOENT) return parent;
    const entry = cString(name.slice(name.lastIndexOf("/") + 1));
    const open = (): number => pool.opened.own(openAt(parent, entry, DIRECTORY));
    let fd = parent < 0 ? parent : open();
    let status = 0;
    if (fd !== -ENOENT) {
      const stat = fd < 0 ? fd : statOf(fd);
      if (typeof stat === "number") status = stat;
      else if (owner ? stat.uid === (owner.uid | 0) : stat.mode & S_ISVTX) return fd;
      else status = -EPERM;
    } else if (execute) {
      fd = parent < 0 ? parent : mkdirAt(parent, entry, 0o700) || open();
      status = fd < 0 ? fd : owner ? chown(fd, owner.uid, owner.gid) : chmod(fd, S_ISVTX | 0o777);
    }
    report(name, status);
    return status || fd;
  }

  closing(pool, () => {
    const trash = ensure(pool.opened.own(branch.openRoot()), "/.Trash", null);
    for (const owner of owners) {
      const own = ensure(trash, `/.Trash/${owner.uid}`, owner);
      for (const part of ["files", "info"]) ensure(own, `/.Trash/${owner.uid}/${part}`, owner);
    }
  });
}
