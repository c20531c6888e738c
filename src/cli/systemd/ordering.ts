/**
 * The drop-ins that put each pool after its disks, and the ordinary services after the pools. systemd stops units in
 * the reverse order. It breaks a cycle by dropping a job of its own choosing, so no order is given that could make one.
 */

import type { Warn } from "../../branches/expand.ts";
import { isWithin } from "../../branches/locate.ts";
import type { ConfiguredMount } from "./mounts.ts";
import { PathSearch } from "./path_search.ts";
import type { ConfiguredPool } from "./pools.ts";

const POOLS_TARGET = "mergerfs-pools.target";
/** systemd waits 90 seconds for a disk that is gone. The pool is mounted after that, and should still be in time. */
const HOLD_SECONDS = 120;

/** Which mounts wait for which. */
class MountOrder {
  readonly #earlier: Map<ConfiguredMount, ConfiguredMount[]>;

  constructor(mounts: readonly ConfiguredMount[], search: PathSearch) {
    this.#earlier = new Map(mounts.map((mount) => {
      // The source of a bind mount or of an image is a path.
      const paths = [mount.target, mount.source, ...mount.after].filter((path) => path.startsWith("/"))
        .map((path) => search.resolve(path));
      const isEarlier = ({ unit, target }: ConfiguredMount): boolean =>
        mount.after.includes(unit) || paths.some((path) => isWithin(path, target));
      return [mount, mounts.filter(isEarlier)];
    }));
  }

  add(mount: ConfiguredMount, earlier: ConfiguredMount): void {
    this.#earlier.get(mount)!.push(earlier);
  }

  /** The mount, and all that it waits for. */
  chain(mount: ConfiguredMount): ConfiguredMount[] {
    const found = new Set([mount]);
    for (const each of found) for (const earlier of this.#earlier.get(each)!) found.add(earlier);
    return [...found];
  }

  /** Whether it waits for the network or for a service, which may in turn wait for the local filesystems. */
  isLate(mount: ConfiguredMount): boolean {
    const isEarly = (name: string): boolean => /^\/|\.(mount|device)$/.test(name);
    return this.chain(mount).some(({ network, after }) => network || !after.every(isEarly));
  }
}

/** `Wants` and not `Requires`: a pool serves the disks that it has, and must not stop because one of them went. */
function dropIn(disks: readonly ConfiguredMount[]): string {
  const lines = disks.flatMap(({ unit, automatic }) => [`After=${unit}`, ...automatic ? [`Wants=${unit}`] : []]);
  return `[Unit]\n${lines.join("\n")}\n`;
}

/** Nothing waits for a mount with `nofail`, so services would start while it waits for a disk, and find it empty. */
function holdingUnits(pools: readonly string[]): [string, string][] {
  const target = `[Unit]
Description=mergerfs pools
Documentation=man:mergerfs(1)
DefaultDependencies=no
After=${pools.join(" ")}
Before=sysinit.target shutdown.target
Conflicts=shutdown.target
JobTimeoutSec=${HOLD_SECONDS}
`;
  return [[POOLS_TARGET, target], ["sysinit.target.d/mergerfs.conf", `[Unit]\nWants=${POOLS_TARGET}\n`]];
}

/** The text of each file to generate, by its path in the generator's directory. */
export function orderingUnits(
  pools: readonly ConfiguredPool[],
  mounts: readonly ConfiguredMount[],
  warn: Warn,
): [string, string][] {
  const search = new PathSearch(mounts.map(({ target }) => target));
  const order = new MountOrder(mounts, search);
  const disksUnder = (pattern: string): ConfiguredMount[] => {
    const paths = search.expand(pattern);
    return mounts.filter(({ target }) => target !== "/" && paths.some((path) => isWithin(path, target)));
  };
  const files: [string, string][] = [];
  const held: ConfiguredMount[] = [];

  for (const { unit, settings, mount } of pools) {
    const mountpoint = search.resolve(settings.mountpoint);
    const needsPool = ({ source, target, after }: ConfiguredMount): boolean =>
      after.includes(unit) || [source, target].some((path) => isWithin(path, mountpoint));
    const byBranch = settings.branches.map(({ path }) => disksUnder(path));
    const disks = [...new Set(byBranch.flat())].filter((disk) => {
      if (order.chain(disk).some((each) => each === mount || (settings.mountpoint && needsPool(each)))) return false;
      if (!mount || mount.network || !order.isLate(disk)) return true;
      warn(`${mountpoint} cannot wait for ${disk.target}, which comes late in the boot: add _netdev to the pool`);
      return false;
    });
    if (disks.length > 0) files.push([`${unit}.d/mergerfs-disks.conf`, dropIn(disks)]);
    if (!mount) continue;
    for (const disk of disks) order.add(mount, disk);

    // A branch that the pool waits for by itself may come from one of the services that would be held back.
    const waitsForOthers = settings.branchesMountTimeout > 0 &&
      byBranch.some((found) => found.length === 0 || found.some((disk) => order.isLate(disk)));
    if (mount.options.split(",").includes("nofail") && !waitsForOthers) held.push(mount);
  }
  const early = held.filter((mount) => !order.isLate(mount)).map(({ unit }) => unit);
  return early.length > 0 ? [...files, ...holdingUnits(early)] : files;
}
