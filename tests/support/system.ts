import { scratchDirectory } from "./environment.ts";
import { succeed } from "./programs.ts";
import * as sys from "./syscalls.ts";

/** Runs `body` with /usr, /etc, /var and /sbin under overlays, so that it can install things and leave no trace. */
export async function withDisposableSystem(body: () => unknown): Promise<void> {
  const covered = [];
  try {
    for (const directory of ["/usr", "/etc", "/var", "/sbin"].filter((path) => Deno.lstatSync(path).isDirectory)) {
      const layers = `lowerdir=${directory},upperdir=${scratchDirectory()},workdir=${scratchDirectory()}`;
      await succeed(["mount", "-n", "-t", "overlay", "-o", layers, "overlay", directory]);
      covered.push(directory);
    }
    await body();
  } finally {
    for (const directory of covered) sys.umount(directory, sys.MNT_DETACH);
  }
}
