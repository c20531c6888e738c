/** Options as the control file shows and changes them. Keys come without the `user.mergerfs.` prefix. */

import { ConfigError } from "./error.ts";
import { applyOption, findOption, unknownOption } from "./lookup.ts";
import type { Settings } from "./settings.ts";
import { optionsOfKind } from "./table.ts";

/**
 * The keys to list, sorted: each option under its current name, and `srcmounts`, which scripts look for. `version` and
 * `pid` are not options, so the daemon adds them.
 */
export function controlKeys(): string[] {
  return [...optionsOfKind("current").filter(({ read }) => read).map(({ name }) => name), "srcmounts"].sort();
}

/** The value of a key in any of its spellings, or undefined when there is no such key. */
export function readSetting(settings: Settings, key: string): string | undefined {
  return findOption(key)?.read?.(settings);
}

/** A copy of `settings` with one key changed. Throws a `ConfigError` whose kind says why not. */
export function changeSetting(settings: Settings, key: string, value: string): Settings {
  const option = findOption(key);
  if (!option) throw unknownOption(key);
  if (option.fixed || !option.read) {
    throw new ConfigError(`${option.name} cannot change while the pool is mounted: mount it again to set it`, "fixed");
  }
  const changed = structuredClone(settings);
  // Shell scripts leave a newline at the end of a value, and C programs a NUL.
  const text = (value.endsWith("\0") ? value.slice(0, -1) : value).trim();
  applyOption(changed, option, text);
  return changed;
}
