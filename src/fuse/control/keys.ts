/** Reading and writing the control file's keys, which come without their prefix. */
import { S_IFDIR } from "../../../ffi/constants.ts";
import { EINVAL, ENODATA, EROFS, type Failure, type Status } from "../../../ffi/errno.ts";
import { editBranches } from "../../branches/edit.ts";
import { setReadahead } from "../../cache/readahead.ts";
import { ConfigError } from "../../config/error.ts";
import { findOption } from "../../config/lookup.ts";
import { changeSetting, controlKeys, readSetting } from "../../config/runtime.ts";
import type { Settings } from "../../config/settings.ts";
import { VERSION } from "../../config/version.ts";
import type { Context } from "../context.ts";
import { switchOnRequest } from "../moving/on_request.ts";
import { SETTINGS_KEY, SPACE_KEY, STATUS_KEY, SWITCH_KEY } from "../report.ts";
import { HEADER } from "../state/layout.ts";
import { CONTROL_NODE } from "../state/node_record.ts";
import { packSettings, publish } from "../state/published.ts";
import { SLOT } from "../state/slot.ts";
import { reportPool, reportSpace } from "./reports.ts";

const BRANCH_KEYS = ["branches", "srcmounts"];
/** mergerfs lets these be set, so scripts that restore every key expect to. */
const ONLY_AT_MOUNT = ["lazy-umount-mountpoint", "passthrough.max-stack-depth"];
const REFUSALS = { unknown: -ENODATA, fixed: -EROFS, invalid: -EINVAL };
/** In SLOT.step once the change counts. `-<` must not remove a second branch after a crash. */
const PUBLISHED = 1;

const FACTS = new Map<string, (c: Context) => string>([
  ["version", () => VERSION],
  ["pid", () => String(Deno.pid)],
  [STATUS_KEY, (c) => JSON.stringify(reportPool(c))],
  [SETTINGS_KEY, (c) => JSON.stringify(c.pool.settings)],
]);

const COMMANDS = new Map<string, (c: Context, value: string) => Status>([
  ["cmd.gc", releaseRemembered],
  ["cmd.gc1", releaseRemembered],
  ["cmd.invalidate-all-nodes", (c) => invalidateNodes(c, true)],
  [SWITCH_KEY, switchOnRequest],
]);

export function listedKeys(): string[] {
  return [...controlKeys(), "pid", "version"].sort();
}

export function readKey(c: Context, key: string): string | Failure {
  if (!key.startsWith(SPACE_KEY)) return FACTS.get(key)?.(c) ?? readSetting(c.pool.settings, key) ?? -ENODATA;
  const branch = c.pool.branches.find(({ id }) => SPACE_KEY + id === key);
  const report = branch ? reportSpace(c, branch) : -ENODATA;
  return typeof report === "number" ? report : JSON.stringify(report);
}

export function writeKey(c: Context, key: string, value: string): Status {
  const command = COMMANDS.get(key.replaceAll("_", "-"));
  if (command) return command(c, value);
  if (FACTS.has(key)) return -EROFS;
  try {
    while (c.slot.get(SLOT.step) !== PUBLISHED) tryChange(c, key, value);
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    c.pool.log.warn(`a change was refused: ${error.message}`, "change refused");
    return REFUSALS[error.kind];
  }
  const before = c.pool.settings;
  c.refresh();
  const { settings, log } = c.pool;
  log.info(`${key} is now ${readSetting(settings, key)}`);
  const name = findOption(key)?.name ?? key;
  if (name === "readahead") setReadahead(settings, (text) => log.warn(text));
  if (ONLY_AT_MOUNT.includes(name)) log.warn(`${name} has no effect on a pool that is mounted already`);
  if (appearance(before) !== appearance(settings)) invalidateNodes(c, false);
  return 0;
}

/** Does nothing if another worker has changed the settings meanwhile. */
function tryChange(c: Context, key: string, value: string): void {
  c.refresh();
  const { settings, log } = c.pool;
  const editsBranches = BRANCH_KEYS.includes(key);
  const changed = editsBranches
    ? { ...settings, branches: editBranches(settings.branches, value, settings.mountpoint, (text) => log.warn(text)) }
    : changeSetting(settings, key, value);
  const packed = packSettings(changed, c.knownPaths);
  c.locked(() => {
    if (c.tables.words[HEADER.settingsVersion] !== c.settingsVersion) return;
    publish(c.tables, packed);
    c.slot.note(SLOT.step, PUBLISHED);
  });
  // Whoever sets the list has had a look at the disks.
  if (editsBranches) { for (const { health } of c.pool.branches) health.clearMark(); }
}

/** The settings that decide what a name shows. */
function appearance(settings: Settings): string {
  const { branches, policies, inodeCalc, followSymlinks, symlinkify, symlinkifyTimeout, cacheAttr } = settings;
  const paths = branches.map(({ path }) => path);
  const links = [followSymlinks, symlinkify, symlinkifyTimeout];
  const rights = [settings.uid, settings.gid, settings.umask];
  return JSON.stringify([paths, policies.getattr, inodeCalc, links, rights, cacheAttr]);
}

function eachNode(c: Context, visit: (node: number) => void): Status {
  for (let node = c.nodes.records.highest; node > 0; node--) {
    if (node !== CONTROL_NODE && c.nodes.records.has(node)) visit(node);
  }
  return 0;
}

/** A name whose attributes turn out stale is looked up again. Directories always lose their cached listings. */
function invalidateNodes(c: Context, withContents: boolean): Status {
  return eachNode(c, (node) => c.device.invalidate(node, withContents || c.nodes.typeOf(node) === S_IFDIR));
}

function releaseRemembered(c: Context): Status {
  return eachNode(c, (node) => c.locked(() => c.nodes.releaseIfUnused(node)));
}
