/**
 * What a pool shows, and what its disks hold, in one form that can be compared. Paths begin with a slash, and the root
 * is the empty path.
 *
 * @module
 */

/** What a name stands for. `data` is a file's text or a symlink's target. */
export interface Entry {
  kind: "directory" | "file" | "symlink";
  data: string;
  mode: number;
  uid: number;
  gid: number;
}

/** An entry on one layer. Hard links, and two ways to one file, have the same `inode`. */
export interface Copy extends Entry {
  layer: string;
  inode: string;
  links: number;
}

/** The one entry that each path shows. */
export type View = Map<string, Entry>;

/** Every copy of each path, the first layer's first. */
export type Copies = Map<string, Copy[]>;

/** A branch inside a branch has this name. What it holds is looked at from its own root only. */
export const INNER_BRANCH = "inner";

const isSkipped = (name: string) => name.startsWith(".mergerfs") || name === INNER_BRANCH || name === "lost+found";

export const parentOf = (path: string) => path.slice(0, path.lastIndexOf("/"));
export const ancestorsOf = (path: string): string[] => path ? [...ancestorsOf(parentOf(path)), parentOf(path)] : [];
export const isWithin = (path: string, top: string) => path === top || path.startsWith(`${top}/`);

/** Reads one name under a branch or a pool. */
export function readCopy(layer: string, path: string): Copy | undefined {
  // A branch may be a symlink, which the slash follows.
  const full = layer + (path || "/");
  let stat;
  try {
    stat = Deno.lstatSync(full);
  } catch (error) {
    if (error instanceof Deno.errors.NotFound || error instanceof Deno.errors.NotADirectory) return undefined;
    throw error;
  }
  return {
    kind: stat.isDirectory ? "directory" : stat.isSymlink ? "symlink" : "file",
    data: stat.isDirectory ? "" : stat.isSymlink ? Deno.readLinkSync(full) : Deno.readTextFileSync(full),
    mode: stat.mode! & 0o7777,
    uid: stat.uid!,
    gid: stat.gid!,
    layer,
    inode: `${stat.dev}:${stat.ino}`,
    links: stat.nlink!,
  };
}

/** Reads all that the layers have at these paths and, if `deep`, below them. */
export function readCopies(layers: string[], tops = [""], deep = true): Copies {
  const copies: Copies = new Map();
  const visit = (layer: string, path: string) => {
    const copy = readCopy(layer, path);
    if (!copy) return;
    copies.set(path, [...copies.get(path) ?? [], copy]);
    if (copy.kind !== "directory" || !deep) return;
    for (const { name } of Deno.readDirSync(layer + path)) if (!isSkipped(name)) visit(layer, `${path}/${name}`);
  };
  for (const layer of layers) for (const top of new Set(tops)) visit(layer, top);
  return copies;
}

/** What the search policy `ff` shows of a whole tree's copies, in the order of the paths. */
export function firstCopies(copies: Copies): Map<string, Copy> {
  const view = new Map<string, Copy>();
  for (const path of [...copies.keys()].sort()) {
    if (!path || view.get(parentOf(path))?.kind === "directory") view.set(path, copies.get(path)![0]);
  }
  return view;
}

/** All that a pool shows. */
export const readView = (root: string) => firstCopies(readCopies([root]));

export function isSame(a: Entry | undefined, b: Entry | undefined): boolean {
  if (!a || !b) return a === b;
  return a.kind === b.kind && a.mode === b.mode && a.uid === b.uid && a.gid === b.gid && a.data === b.data;
}

/** An entry in one line, for a failure's message. */
export function describeEntry(entry: Entry | undefined): string {
  if (!entry) return "nothing";
  const { kind, mode, uid, gid, data } = entry;
  const ends = JSON.stringify(data.length > 30 ? `${data.slice(0, 15)}...${data.slice(-15)}` : data);
  return `${kind} ${mode.toString(8)} ${uid}:${gid}${kind === "directory" ? "" : ` of ${data.length} bytes ${ends}`}`;
}

/** For each path of a file, the first path that has the same inode. */
export function hardLinksOf(view: Map<string, Copy>): Map<string, string> {
  const files = [...view].filter(([, { kind }]) => kind === "file");
  const first = new Map(files.toReversed().map(([path, { inode }]) => [inode, path]));
  return new Map(files.map(([path, { inode }]) => [path, first.get(inode)!]));
}

/** Whether a user, who is in the group of the same number and no other, can read a path. */
export function canRead(view: View, user: number, path: string): boolean {
  const [READ, SEARCH] = [4, 1];
  const may = (path: string, right: number) => {
    const { mode, uid, gid } = view.get(path)!;
    return (mode >> (uid === user ? 6 : gid === user ? 3 : 0) & right) !== 0;
  };
  return ancestorsOf(path).every((directory) => may(directory, SEARCH)) && may(path, READ);
}
