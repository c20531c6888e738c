/** Putting an installation's files in place, and finding out whose the files there now are. */

import { type Item, SIGNATURE } from "./contents.ts";

/** Who put a file where one of ours belongs. */
export type Owner = "nobody" | "us" | "another";

const VERSION_LIMIT_MS = 10_000;

async function isOurs(item: Item): Promise<boolean> {
  switch (item.kind) {
    case "link":
      return await Deno.readLink(item.path) === item.target;
    case "text":
      return (await Deno.readTextFile(item.path)).endsWith(`${SIGNATURE}\n`);
    case "executable": {
      const signal = AbortSignal.timeout(VERSION_LIMIT_MS);
      const { stdout } = await new Deno.Command(item.path, { args: ["--version"], signal }).output();
      return new TextDecoder().decode(stdout).startsWith("mergerfs-deno ");
    }
  }
}

async function ownerOf(item: Item): Promise<Owner> {
  if (!await Deno.lstat(item.path).catch(() => false)) return "nobody";
  return await isOurs(item).catch(() => false) ? "us" : "another";
}

/** The owner of what is at each item's path. The executable comes first. */
export async function owners(items: readonly Item[]): Promise<Owner[]> {
  const found = await Promise.all(items.map(ownerOf));
  // Another mergerfs may have links just like ours.
  const isForeignLink = (owner: Owner, index: number) =>
    owner === "us" && items[index].kind === "link" && found[0] === "another";
  return found.map((owner, index) => isForeignLink(owner, index) ? "another" : owner);
}

/** Writes an item. A rename replaces the old file, so a pool that runs from it goes on, and no link is followed. */
export function place(item: Item): void {
  const staged = `${item.path}.new-${Deno.pid}`;
  Deno.mkdirSync(item.path.slice(0, item.path.lastIndexOf("/")), { recursive: true });
  try {
    if (item.kind === "link") Deno.symlinkSync(item.target, staged);
    else if (item.kind === "text") Deno.writeTextFileSync(staged, item.text, { createNew: true });
    else copyExecutable(staged);
    Deno.renameSync(staged, item.path);
  } catch (error) {
    try {
      Deno.removeSync(staged);
    } catch {
      // It was never made.
    }
    throw error;
  }
}

function copyExecutable(to: string): void {
  Deno.copyFileSync("/proc/self/exe", to);
  Deno.chmodSync(to, 0o755);
  // The next boot depends on it.
  using file = Deno.openSync(to);
  file.syncSync();
}
