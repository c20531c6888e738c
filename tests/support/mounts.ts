/**
 * Reads the mount table, which never waits on a pool.
 *
 * @module
 */

/** A line of the mount table. `options` has those of the mount and those of the filesystem. */
export interface Mount {
  source: string;
  target: string;
  type: string;
  options: string[];
}

/** The mounts on `path` or below it, oldest first. */
export function findMounts(path: string): Mount[] {
  const unescape = (field: string) =>
    field.replace(/\\(\d{3})/g, (_, octal) => String.fromCharCode(parseInt(octal, 8)));
  return Deno.readTextFileSync("/proc/self/mounts").trimEnd().split("\n")
    .map((line) => line.split(" ").map(unescape))
    .map(([source, target, type, options]) => ({ source, target, type, options: options.split(",") }))
    .filter(({ target }) => target === path || target.startsWith(`${path}/`));
}
