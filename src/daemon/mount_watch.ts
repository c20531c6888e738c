/** Notes each disk that is mounted or unmounted under a branch, even while nobody uses the pool. */
import { MountInfo } from "../../ffi/mount_events.ts";
import { currentMounts } from "../branches/mounts.ts";
import { Presence } from "../branches/presence.ts";
import { readPublished } from "../fuse/state/published.ts";
import { healthOf } from "../fuse/state/slot.ts";
import type { Tables } from "../fuse/state/tables.ts";
import type { Log } from "../union/pool.ts";

/** Looks once. A new pool does so before it is mounted, as a disk may go before the server has started. */
export function noteMounts(tables: Tables, log: Log, byId: Presence[] = []): void {
  const { settings, knownPaths } = readPublished(tables);
  const table = currentMounts();
  for (const { path } of settings.branches) {
    const id = knownPaths.indexOf(path);
    (byId[id] ??= new Presence(path, healthOf(tables, id), (message) => log.info(message))).look(table);
  }
}

/** Looks once before it returns, and then at every change of the mount table. */
export async function watchMounts(tables: Tables, log: Log): Promise<void> {
  const changes = new MountInfo();
  const byId: Presence[] = [];
  changes.open();
  do noteMounts(tables, log, byId); while (await changes.untilChanged());
}
