/** Where paths and globs will lead once everything is mounted, found on the root filesystem alone. */

import { escapeGlob, expandBraces, hasWildcard, matchesGlob, unescapeGlob } from "../../branches/glob.ts";
import { absolutePath, isWithin, MAXSYMLINKS } from "../../branches/locate.ts";
import { currentMounts } from "../../branches/mounts.ts";

/** The names in a directory, sorted. One that cannot be read has none. */
export function namesIn(directory: string): string[] {
  try {
    return Array.from(Deno.readDirSync(directory || "/"), ({ name }) => name).sort();
  } catch {
    return [];
  }
}

/** It never enters another filesystem: a disk may be absent or hung, and all of systemd waits for a generator. */
export class PathSearch {
  readonly #mountPoints: string[];

  /** @param expected The mount points that are configured, whether or not anything is on them yet. */
  constructor(expected: readonly string[]) {
    const present = currentMounts().mounts.map(({ point }) => point);
    this.#mountPoints = [...expected, ...present].filter((path) => path !== "/");
  }

  /** A path with the root filesystem's symlinks followed. */
  resolve(path: string): string {
    return this.#walk("", escapeGlob(path).split("/"), MAXSYMLINKS)[0] ?? absolutePath(path);
  }

  /** What a branch may stand for. A wildcard inside a disk is left as it is, which still tells the disk. */
  expand(pattern: string): string[] {
    const matches = expandBraces(pattern).flatMap((each) => this.#walk("", each.split("/"), MAXSYMLINKS));
    // A directory may really be called "Disk [1]".
    return [...new Set([this.resolve(pattern), ...matches])];
  }

  #walk(directory: string, [part, ...rest]: string[], links: number): string[] {
    if (part === undefined) return [directory || "/"];
    if (part === "" || part === ".") return this.#walk(directory, rest, links);
    if (part === "..") return this.#walk(directory.slice(0, directory.lastIndexOf("/")), rest, links);
    return this.#matches(directory, part).flatMap((name) => {
      const path = `${directory}/${name}`;
      const link = this.#linkAt(path);
      if (link === undefined) return this.#walk(path, rest, links);
      if (links === 0) return [];
      return this.#walk(link.startsWith("/") ? "" : directory, [...escapeGlob(link).split("/"), ...rest], links - 1);
    });
  }

  #matches(directory: string, part: string): string[] {
    if (!hasWildcard(part)) return [unescapeGlob(part)];
    const toMountPoints = this.#mountPoints.filter((path) => path.startsWith(`${directory}/`))
      .map((path) => path.slice(directory.length + 1).split("/")[0]);
    const onRoot = this.#isOnRoot(directory);
    const names = [...new Set([...toMountPoints, ...onRoot ? namesIn(directory) : []])]
      .filter((name) => (part.startsWith(".") || !name.startsWith(".")) && matchesGlob(part, name));
    return onRoot ? names : [...names, part];
  }

  #linkAt(path: string): string | undefined {
    try {
      return this.#isOnRoot(path) ? Deno.readLinkSync(path) : undefined;
    } catch {
      return undefined;
    }
  }

  #isOnRoot(path: string): boolean {
    return !this.#mountPoints.some((mountPoint) => isWithin(path, mountPoint));
  }
}
