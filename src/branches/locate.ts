/** Following a path to where it leads, without ever stepping into the pool. */

/** The kernel's own limit. */
export const MAXSYMLINKS = 40;

/** Where a path leads. */
export interface Location {
  /** The path with its symlinks followed, as far as they could be. */
  real: string;
  /** `pool` is the mount point or anything under it. `missing` covers whatever could not be examined. */
  kind: "directory" | "other" | "missing" | "pool";
}

/** Whether `path` is `directory` or lies under it. Both must be tidy and absolute. */
export function isWithin(path: string, directory: string): boolean {
  return path === directory || path.startsWith(directory === "/" ? "/" : `${directory}/`);
}

/** Makes a path absolute and drops `.` and extra slashes. `..` stays, since a symlink may stand before it. */
export function absolutePath(path: string): string {
  const whole = path.startsWith("/") ? path : `${Deno.cwd()}/${path}`;
  return `/${whole.split("/").filter((name) => name !== "" && name !== ".").join("/")}`;
}

/** The places where the pool on `mountpoint`, or a part of it, is mounted. Only the mount table tells without asking. */
export function viewsOfPool(mountpoint: string): string[] {
  const mounts = Deno.readTextFileSync("/proc/self/mountinfo").split("\n")
    .filter((line) => line.includes(" - fuse.mergerfs "))
    .map((line) => {
      const [, , device, , place] = line.split(" ");
      return { device, place: place.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(parseInt(octal, 8))) };
    });
  const pool = mounts.findLast(({ place }) => place === mountpoint);
  return mounts.filter(({ device }) => device === pool?.device).map(({ place }) => place);
}

/**
 * Resolves an absolute path one name at a time, and stops on reaching one of `poolPlaces`, which are real paths.
 * realpath(3) would go on into the pool, and a daemon that asks its own pool a question can wait for ever.
 */
export function locate(path: string, ...poolPlaces: string[]): Location {
  const pending = path.split("/").reverse();
  const reached: string[] = [];
  let kind: Location["kind"] = "directory";
  let links = 0;
  while (pending.length > 0) {
    const name = pending.pop()!;
    if (name === "" || name === ".") continue;
    if (name === "..") reached.pop();
    else reached.push(name);
    const here = `/${reached.join("/")}`;
    if (poolPlaces.includes(here)) kind = "pool";
    // Past the pool or a missing name, the rest is only spelled out.
    if (kind === "pool" || kind === "missing") continue;
    try {
      const info = Deno.lstatSync(here);
      if (!info.isSymlink) kind = info.isDirectory ? "directory" : "other";
      else if (++links > MAXSYMLINKS) kind = "missing";
      else {
        const target = Deno.readLinkSync(here);
        reached.length = target.startsWith("/") ? 0 : reached.length - 1;
        pending.push(...target.split("/").reverse());
      }
    } catch {
      kind = "missing";
    }
  }
  return { real: `/${reached.join("/")}`, kind };
}
