/** What is mounted, and what /etc/fstab says should be. Reading either touches no disk of a pool. */
import { decodeName } from "../../ffi/bytes.ts";
import { readText } from "../../ffi/io.ts";
import { MountInfo } from "../../ffi/mount_events.ts";
import { deviceName, type Stat } from "../../ffi/stat.ts";
import { absolutePath, isWithin, MAXSYMLINKS } from "./locate.ts";

/** No event tells of an edit to fstab, or of an ext4 that stops after an error. */
const REREAD_MILLISECONDS = 1000;
/** Looking a name up on one of these may wait for a server, or start a mount. */
const MAY_WAIT = /^(fuse|nfs|cifs|smb|ceph|9p|virtiofs|afs|lustre|autofs)/;

export interface Mount {
  /** What `Stat.mountId` is for its files. The kernel uses it again after an unmount. */
  readonly id: number;
  readonly parent: number;
  /** The filesystem's `major:minor`, which all of its bind mounts and btrfs subvolumes share. */
  readonly disk: string;
  /** The directory of the filesystem that is seen at `point`. */
  readonly root: string;
  readonly point: string;
  readonly type: string;
  /** An ext4 that takes no more writes after an error. Its flags go on saying that it is writable. */
  readonly stopped: boolean;
}

function unescape(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
}

function parseMount(line: string): Mount {
  const fields = line.split(" ");
  const [type, , options = ""] = fields.slice(fields.indexOf("-", 6) + 1);
  return {
    id: Number(fields[0]),
    parent: Number(fields[1]),
    disk: fields[2],
    root: unescape(fields[3]),
    point: unescape(fields[4]),
    type,
    stopped: /(^|,)(emergency_ro|shutdown|abort)(,|$)/.test(options) && type.startsWith("ext"),
  };
}

/** `/a` and `/a/b`, for `/a/b`. */
export function pathsDownTo(path: string): string[] {
  return Array.from(path.matchAll(/\/[^/]+/g), (name) => path.slice(0, name.index + name[0].length));
}

function linkTarget(path: string): string | null {
  try {
    return Deno.readLinkSync(path);
  } catch {
    return null;
  }
}

/** The mounts at one moment. */
export class MountTable {
  readonly mounts: readonly Mount[];
  readonly #byId: Map<number, Mount>;
  readonly #byPoint: Map<string, Mount[]>;
  #planned: Set<string> | undefined;

  constructor(readonly mountinfo: string, readonly fstab: string) {
    this.mounts = mountinfo.split("\n").filter((line) => line !== "").map(parseMount);
    this.#byId = new Map(this.mounts.map((mount) => [mount.id, mount]));
    this.#byPoint = Map.groupBy(this.mounts, ({ point }) => point);
  }

  byId(id: number): Mount | undefined {
    return this.#byId.get(id);
  }

  /** The mount that a real path is on. One that a later mount covers does not count. None for the root of a chroot. */
  holding(real: string): Mount | undefined {
    let holder = this.#byPoint.get("/")?.at(-1);
    const isOnHolder = ({ parent }: Mount): boolean =>
      parent === holder?.id || ((holder?.point ?? "/") === "/" && (this.byId(parent)?.point ?? "/") === "/");
    for (const path of pathsDownTo(real)) {
      for (let above; (above = this.#byPoint.get(path)?.find(isOnHolder));) holder = above;
    }
    return holder;
  }

  /** Follows an absolute path's symlinks, but for those on a filesystem that might not answer. */
  resolve(path: string): string {
    const pending = path.split("/").reverse();
    let reached = "";
    for (let links = 0; pending.length > 0;) {
      const name = pending.pop()!;
      if (name === "" || name === ".") continue;
      const here = name === ".." ? reached.slice(0, Math.max(0, reached.lastIndexOf("/"))) : `${reached}/${name}`;
      const mount = this.holding(here);
      const isAsked = name !== ".." && mount?.point !== here &&
        (mount?.point === "/" || !MAY_WAIT.test(mount?.type ?? ""));
      const target = isAsked && links < MAXSYMLINKS ? linkTarget(here) : null;
      if (target === null) reached = here;
      else {
        links++;
        if (target.startsWith("/")) reached = "";
        pending.push(...target.split("/").reverse());
      }
    }
    return reached || "/";
  }

  /** Whether fstab mounts something on a real path. `noauto` counts: what is written there is hidden all the same. */
  isInFstab(real: string): boolean {
    this.#planned ??= new Set(
      this.fstab.split("\n").map((line) => line.trim().split(/\s+/))
        .filter(([source, point, type]) => !source.startsWith("#") && point?.startsWith("/") && type !== "swap")
        .map(([, point]) => this.resolve(absolutePath(unescape(point)))),
    );
    return this.#planned.has(real);
  }

  /** Where a real path is on its disk. Two ways to one directory give the same answer. */
  placeOf(real: string): { disk: string; path: string } {
    const { disk, root, point } = this.holding(real) ?? { disk: "", root: "/", point: "/" };
    return { disk, path: absolutePath(`${root}/${real.slice(point.length)}`) };
  }

  /** The mounts that are seen inside a real path. */
  beneath(real: string): Mount[] {
    return this.mounts.filter((mount) =>
      mount.point !== real && isWithin(mount.point, real) && this.holding(mount.point) === mount
    );
  }
}

const source = new MountInfo();
let table = new MountTable("", "");
let readAt = -Infinity;

/** The table as it is now, for one system call. It is the same object for as long as nothing has changed. */
export function currentMounts(): MountTable {
  return source.hasChanged() || Math.abs(Date.now() - readAt) >= REREAD_MILLISECONDS ? rereadMounts() : table;
}

/** The same, with the changes of the last second that no event tells of. */
export function rereadMounts(): MountTable {
  const bytes = source.read();
  readAt = bytes ? Date.now() : -Infinity;
  if (!bytes) return table;
  // Being short of descriptors must not read as an empty fstab.
  const [mountinfo, fstab] = [decodeName(bytes), readText("/etc/fstab") ?? table.fstab];
  if (mountinfo !== table.mountinfo || fstab !== table.fstab) table = new MountTable(mountinfo, fstab);
  return table;
}

/** The disk that a file is on. Unlike `Stat.dev`, it is the same in every subvolume of a btrfs. */
export function diskOf(stat: Stat): string {
  return currentMounts().byId(stat.mountId)?.disk ?? deviceName(stat.dev);
}
