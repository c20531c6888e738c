import { cString } from "../../../ffi/bytes.ts";
import { O_DIRECTORY, O_RDONLY } from "../../../ffi/constants.ts";
import { EINVAL, type Status } from "../../../ffi/errno.ts";
import { close, openAt } from "../../../ffi/files.ts";
import { fsync } from "../../../ffi/io.ts";
import type { Branch } from "../../branches/branch.ts";
import type { PoolPath } from "../../branches/path.ts";
import { ensureDirectory } from "../clone.ts";
import { examine } from "../locate.ts";
import type { Pool } from "../pool.ts";

const HERE = cString(".");

/** The directories whose entries have changed, each opened once and synced once. */
export class Directories {
  readonly #open = new Map<string, number>();

  constructor(readonly pool: Pool) {}

  /** The directory that holds `path` on a branch. With `clone`, it is made if it is missing. */
  parentOf(branch: Branch, path: PoolPath, clone: boolean): number {
    const end = path.parentEnd();
    const key = `${branch.id}${path.clone(end)}`;
    const known = this.#open.get(key);
    if (known !== undefined) return known;
    const mark = this.pool.opened.mark;
    const copy = (clone ? ensureDirectory : examine)(this.pool, branch, path, end);
    const fd = typeof copy === "number" ? copy : openAt(copy.fd, HERE, O_RDONLY | O_DIRECTORY);
    this.pool.opened.closeFrom(mark);
    if (fd >= 0) this.#open.set(key, fd);
    return fd;
  }

  /** Syncs and closes them all. */
  finish(): Status {
    this.pool.monitor.callingNothing();
    let status = 0;
    for (const fd of this.#open.values()) {
      const synced = fsync(fd);
      // Some filesystems cannot sync a directory, and have no need to.
      if (synced !== -EINVAL) status ||= synced;
      close(fd);
    }
    this.#open.clear();
    return status;
  }
}
