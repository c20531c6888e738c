/** What btrfs says of a subvolume. */
import { allocate } from "./bytes.ts";
import type { Fd } from "./descriptor.ts";
import { ioctl } from "./files.ts";

const BTRFS_IOC_GET_SUBVOL_INFO = 0x81f8943c;
/** Byte offsets in `struct btrfs_ioctl_get_subvol_info_args`. */
const subvolumeInfo = { flags: 288, parent_uuid: 312, received_uuid: 328, sizeof: 504 } as const;
const BTRFS_ROOT_SUBVOL_RDONLY = 1;

/** For a directory that is open for reading: a `snapshot` is read-only or was made from another. Null off btrfs. */
export function subvolumeKind(fd: Fd): "plain" | "snapshot" | null {
  const info = allocate(subvolumeInfo.sizeof);
  if (ioctl(fd, BTRFS_IOC_GET_SUBVOL_INFO, info) < 0) return null;
  const hasParent = info.subarray(subvolumeInfo.parent_uuid, subvolumeInfo.received_uuid).some(Boolean);
  return hasParent || info[subvolumeInfo.flags] & BTRFS_ROOT_SUBVOL_RDONLY ? "snapshot" : "plain";
}
