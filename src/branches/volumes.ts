/** Tells apart the filesystems and subvolumes in one branch, each of which numbers its inodes by itself. */
import { type CString, encodeName, hashBytes } from "../../ffi/bytes.ts";
import { AT_FDCWD } from "../../ffi/constants.ts";
import { failed } from "../../ffi/errno.ts";
import { type Stat, statAt } from "../../ffi/stat.ts";
import { currentMounts, type Mount, type MountTable } from "./mounts.ts";
import type { Presence } from "./presence.ts";

/** One mount of these has several device numbers. They are local, and a branch's root is in memory once it is used. */
const DIVIDED = ["btrfs", "bcachefs", "overlay"];

/** A volume's part in inode numbers. Programs store those, so the arithmetic must never change. */
export interface Volume {
  readonly low: number;
  readonly high: number;
}

/** The one that the branch's root is on. */
export const HOME: Volume = { low: 0, high: 0 };

/** One thread's knowledge of one branch. */
export class Volumes {
  #table: MountTable | undefined;
  /** A subvolume's device number may go to another when the disk is mounted again. */
  readonly #byDevice = new Map<number, { subvolume: number; volume: Volume }>();
  #nested: Mount[] | undefined;

  constructor(
    private readonly root: CString,
    private readonly presence: Presence,
    private readonly followsSymlinks: boolean,
  ) {}

  /** The volume that a file is on. It makes no system call for one that it has met. */
  of(stat: Stat): Volume {
    this.#keepUp();
    const known = this.#byDevice.get(stat.dev);
    if (known?.subvolume === stat.subvolume) return known.volume;
    // Attributes that were made up from memory have no device.
    if (stat.dev === 0) return HOME;
    const name = encodeName(this.#nameOf(stat));
    const [low, high] = [1, 2].map((seed) => hashBytes(name, 0, name.length, seed));
    const volume = name.length === 0 ? HOME : { low, high };
    this.#byDevice.set(stat.dev, { subvolume: stat.subvolume, volume });
    return volume;
  }

  /** Whether a directory may be on another volume than its parent, as of the last look at the mounts. */
  get areSeveral(): boolean {
    this.#keepUp();
    this.#nested ??= this.#table?.beneath(this.presence.real) ?? [];
    return this.#nested.length > 0 || DIVIDED.includes(this.presence.mount?.type ?? "");
  }

  /** Whether each file in a directory may be on a volume of its own, as those from an overlay's layers are. */
  varyWithin(directory: Stat): boolean {
    return this.presence.table?.byId(directory.mountId)?.type === "overlay";
  }

  #keepUp(): void {
    if (this.#table === this.presence.table) return;
    this.#table = this.presence.table;
    this.#nested = undefined;
    this.#byDevice.clear();
  }

  /** Empty for {@link HOME}. It is made of what outlasts a reboot: the place of a mount, and a subvolume's id. */
  #nameOf(stat: Stat): string {
    const table = currentMounts();
    const { real } = this.presence;
    const mount = table.byId(stat.mountId);
    // An open file has outlasted its mount.
    if (!mount) return "";
    const part = DIVIDED.includes(mount.type) ? `:${stat.subvolume || stat.dev}` : "";
    if (mount.disk !== table.holding(real)?.disk) {
      const [place] = table.beneath(real).filter(({ disk }) => disk === mount.disk).map(({ point }) => point).sort();
      // With neither a mount nor a symlink to lead off the branch's disk, it is `real` that is mistaken.
      if (place !== undefined || this.followsSymlinks) return (place ?? mount.point) + part;
    }
    const root = part === "" ? stat : statAt(AT_FDCWD, this.root);
    return !failed(root) && root.dev === stat.dev ? "" : part;
  }
}
