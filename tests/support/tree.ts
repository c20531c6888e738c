/**
 * Small directory trees as plain objects.
 *
 * @module
 */
import { dirname } from "node:path";

/** Text by relative path. A path that ends in `/` is a directory, and text that begins with `-> ` a symlink. */
export type Tree = Record<string, string>;

/** Writes a tree, with the parents that it needs: `writeTree(branch, { "d/f": "text", "empty/": "" })`. */
export function writeTree(root: string, tree: Tree): void {
  for (const [name, text] of Object.entries(tree)) {
    const path = `${root}/${name}`;
    Deno.mkdirSync(name.endsWith("/") ? path : dirname(path), { recursive: true });
    if (text.startsWith("-> ")) Deno.symlinkSync(text.slice(3), path);
    else if (!name.endsWith("/")) Deno.writeTextFileSync(path, text);
  }
}

/** Reads a tree in the form that {@link writeTree} takes. Only empty directories get entries of their own. */
export function readTree(root: string, prefix = ""): Tree {
  const tree: Tree = {};
  for (const entry of Deno.readDirSync(root)) {
    const [path, name] = [`${root}/${entry.name}`, prefix + entry.name];
    if (entry.isDirectory) Object.assign(tree, readTree(path, `${name}/`));
    else if (entry.isSymlink) tree[name] = `-> ${Deno.readLinkSync(path)}`;
    else tree[name] = entry.isFile ? Deno.readTextFileSync(path) : "(special)";
  }
  return prefix && Object.keys(tree).length === 0 ? { [prefix]: "" } : tree;
}
