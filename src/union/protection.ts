/** `chattr +i` and `+a` on a directory. They guard what is in it only if every copy has them. */
import { allocate } from "../../ffi/bytes.ts";
import {
  FS_APPEND_FL,
  FS_IMMUTABLE_FL,
  FS_IOC_GETFLAGS,
  FS_IOC_SETFLAGS,
  O_DIRECTORY,
  O_RDONLY,
} from "../../ffi/constants.ts";
import type { Status } from "../../ffi/errno.ts";
import { ioctl, reopen } from "../../ffi/files.ts";
import type { PoolPath } from "../branches/path.ts";
import type { Pool } from "./pool.ts";
import { copiesOf } from "./search.ts";

const PROTECTIONS = FS_IMMUTABLE_FL | FS_APPEND_FL;
const argument = allocate(8);
const flags = new Int32Array(argument.buffer);

/** Gives an open directory those of the two flags that are in `wanted`, and takes the other away. */
export function protect(fd: number, wanted: number): Status {
  const status = ioctl(fd, FS_IOC_GETFLAGS, argument);
  if (status < 0 || (flags[0] & PROTECTIONS) === (wanted & PROTECTIONS)) return status;
  flags[0] = (flags[0] & ~PROTECTIONS) | (wanted & PROTECTIONS);
  return ioctl(fd, FS_IOC_SETFLAGS, argument);
}

/** Makes the copies at `path` follow the open directory `model`, as far as the caller and their filesystems allow. */
export function spreadProtection(pool: Pool, path: PoolPath, model: number): void {
  const copies = ioctl(model, FS_IOC_GETFLAGS, argument) || copiesOf(pool, path);
  const wanted = flags[0];
  for (const copy of typeof copies === "number" ? [] : copies) {
    if (!copy.stat.isDirectory || !copy.isWritable()) continue;
    const fd = pool.opened.own(reopen(copy.fd, O_RDONLY | O_DIRECTORY));
    if (fd >= 0) pool.caller.run(true, () => protect(fd, wanted));
  }
}
