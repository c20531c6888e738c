import type { Copy } from "./copy.ts";

/** An unmounted device's number may go to a filesystem of another kind. */
const TRUSTED_USES = 4096;

const byDevice = new Map<number, boolean>();
let uses = 0;

/** Whether a file is on one of the filesystems that do nothing when it is closed. It seldom has to ask. */
export function isOnLocalDisk(copy: Copy): boolean {
  if (++uses % TRUSTED_USES === 0) byDevice.clear();
  let local = byDevice.get(copy.stat.dev);
  if (local === undefined) byDevice.set(copy.stat.dev, local = copy.space?.isLocal ?? false);
  return local;
}
