/** Gets past what the kernel remembers of a FUSE or network filesystem. */
import { allocate, type CString } from "./bytes.ts";
import { AT_EMPTY_PATH, AT_SYMLINK_NOFOLLOW } from "./constants.ts";
import type { Fd } from "./descriptor.ts";
import { linkTo } from "./files.ts";
import { libc } from "./libc.ts";
import { statx, STATX_BASIC_STATS } from "./stat.ts";

const AT_STATX_FORCE_SYNC = 0x2000;
const EMPTY = allocate(1);
const unused = allocate(statx.sizeof);

/** Makes the kernel ask the filesystem again what a name is. It changes nothing. */
export function revalidate(directory: Fd, name: CString): void {
  // NFS drops the names that it remembers when it sees that their directory has changed.
  libc.statx(directory, EMPTY, AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_BASIC_STATS, unused);
  // FUSE always looks up a name that is about to be made. A directory cannot be linked, so it never is made.
  linkTo(directory, directory, name);
  libc.statx(directory, name, AT_SYMLINK_NOFOLLOW | AT_STATX_FORCE_SYNC, STATX_BASIC_STATS, unused);
}
