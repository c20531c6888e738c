/**
 * Finds the mergerfs to compare with.
 *
 * @module
 */
import { existsSync } from "node:fs";
import { CACHE, capture } from "../project.ts";

/** `MERGERFS_PEER`, or else Debian's package. That is unpacked and never installed, since ours conflicts with it. */
export async function findPeer(): Promise<string> {
  const named = Deno.env.get("MERGERFS_PEER");
  if (named && !existsSync(named)) throw new Error(`MERGERFS_PEER names ${named}, which does not exist.`);
  if (named) return Deno.realPath(named);

  const executable = `${CACHE}/peer/usr/bin/mergerfs`;
  if (existsSync(executable)) return executable;
  await Deno.mkdir(CACHE, { recursive: true });
  const cwd = await Deno.makeTempDir({ dir: CACHE });
  try {
    const script = "{ apt-get download mergerfs || { apt-get update && apt-get download mergerfs; }; } && " +
      "dpkg-deb --extract mergerfs_*.deb ../peer";
    await capture(["sh", "-c", script], { cwd });
    return executable;
  } catch (error) {
    throw new Error(`Cannot fetch Debian's mergerfs. Run apt-get update, or set MERGERFS_PEER to one.\n${error}`);
  } finally {
    await Deno.remove(cwd, { recursive: true });
  }
}
