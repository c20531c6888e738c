/** The pools that systemd is told to mount, by a mount unit or by `mergerfs@.service`. */

import type { Warn } from "../../branches/expand.ts";
import { loadConfiguration } from "../../config/load.ts";
import { parseOptionString } from "../../config/option_string.ts";
import type { Settings } from "../../config/settings.ts";
import { applyOperands, restoreLabel } from "../mount_line.ts";
import type { ConfiguredMount } from "./mounts.ts";
import { namesIn } from "./path_search.ts";

const CONFIG_DIRECTORY = "/etc/mergerfs";

/** A pool, with its branches as written. */
export interface ConfiguredPool {
  unit: string;
  settings: Settings;
  /** Missing for a service. */
  mount?: ConfiguredMount;
}

function isPool({ type, source }: ConfiguredMount): boolean {
  return /^(fuse\.)?mergerfs$/.test(type) || (type === "fuse" && source.startsWith("mergerfs#"));
}

/** Unknown options are skipped here: the mount names them. */
async function settingsOf(options: string): Promise<Settings> {
  return (await loadConfiguration(parseOptionString(options), () => {})).settings;
}

async function poolOfMount(mount: ConfiguredMount): Promise<ConfiguredPool> {
  const settings = await settingsOf(mount.options);
  applyOperands(settings, [restoreLabel(settings, mount.source)], mount.target);
  return { unit: mount.unit, settings, mount };
}

async function poolOfService(name: string): Promise<ConfiguredPool> {
  return { unit: `mergerfs@${name}.service`, settings: await settingsOf(`config=${CONFIG_DIRECTORY}/${name}.toml`) };
}

/** A pool whose configuration cannot be read is reported, and does not keep the others from being ordered. */
export async function configuredPools(mounts: readonly ConfiguredMount[], warn: Warn): Promise<ConfiguredPool[]> {
  const services = namesIn(CONFIG_DIRECTORY).flatMap((name) => /^([\w:.-]+)\.toml$/.exec(name)?.[1] ?? []);
  const skip = (what: string) => (error: Error): [] => {
    warn(`${what} is not ordered after its disks: ${error.message}`);
    return [];
  };
  const pools = await Promise.all([
    ...mounts.filter(isPool).map((mount) => poolOfMount(mount).catch(skip(mount.target))),
    ...services.map((name) => poolOfService(name).catch(skip(`mergerfs@${name}`))),
  ]);
  return pools.flat();
}
