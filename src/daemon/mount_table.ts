/** The pools that are mounted, by the kernel's table. Reading it touches none of them. */
import { readText } from "../../ffi/io.ts";

export const FILESYSTEM_TYPE = "fuse.mergerfs";

export interface MountedPool {
  readonly mountpoint: string;
  /** The name that `df` shows. */
  readonly source: string;
  /** `major:minor`. Bind mounts of one pool share it. */
  readonly device: string;
}

/** A field of the mount table or of fstab, where a space is `\040`. */
export function unescapeField(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
}

/** In the order of mounting. A bind mount of a directory inside a pool is left out, as it has no control file. */
export function mountedPools(): MountedPool[] {
  return (readText("/proc/self/mountinfo") ?? "").split("\n").flatMap((line) => {
    const fields = line.split(" ");
    const [, , device, root, mountpoint] = fields;
    const [type, source] = fields.slice(fields.indexOf("-", 6) + 1);
    return type === FILESYSTEM_TYPE && root === "/"
      ? [{ mountpoint: unescapeField(mountpoint), source: unescapeField(source), device }]
      : [];
  });
}

/** The pool that is seen at a mount point, if any. */
export function poolAt(mountpoint: string): MountedPool | undefined {
  return mountedPools().findLast((pool) => pool.mountpoint === mountpoint);
}
