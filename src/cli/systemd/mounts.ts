/** The mounts that systemd is told to make, by fstab and by the administrator's own units. */

import { readText } from "../../../ffi/io.ts";
import { absolutePath } from "../../branches/locate.ts";
import { unescapeField } from "../../daemon/mount_table.ts";
import { namesIn, PathSearch } from "./path_search.ts";

const UNIT_DIRECTORY = "/etc/systemd/system";

/** The types that systemd mounts only once the network is up, with or without `fuse.` in front. */
const NETWORK_TYPES = (
  "afs ceph cifs smb3 smbfs sshfs ncpfs ncp nfs nfs4 gfs gfs2 glusterfs pvfs2 ocfs2 orangefs lustre davfs"
).split(" ");

/** A line of fstab, or a mount unit. */
export interface ConfiguredMount {
  /** Its unit's name. */
  unit: string;
  source: string;
  /** Absolute, with symlinks followed. */
  target: string;
  type: string;
  /** As written, with commas. */
  options: string;
  /** It is in fstab, and mounted at boot. */
  automatic: boolean;
  network: boolean;
  /** The paths and the units that it is told to wait for. */
  after: string[];
}

/** The name that systemd gives to the unit of a mount point. */
export function mountUnitOf(path: string): string {
  const hex = (text: string): string =>
    Array.from(new TextEncoder().encode(text), (byte) => `\\x${byte.toString(16).padStart(2, "0")}`).join("");
  return `${path.slice(1).replace(/^\.|[^\w:./]/gu, hex).replaceAll("/", "-") || "-"}.mount`;
}

/** Every value of a key in the text of a unit. */
function valuesOf(text: string, key: string): string[] {
  return Array.from(text.matchAll(new RegExp(`^[ \\t]*(?:${key})[ \\t]*=(.*)$`, "gm")), (match) => match[1].trim());
}

/** A unit's own file, if the administrator wrote one, followed by its drop-ins. */
function unitText(unit: string): string {
  const path = `${UNIT_DIRECTORY}/${unit}`;
  const dropIns = namesIn(`${path}.d`).filter((name) => name.endsWith(".conf")).map((name) => `${path}.d/${name}`);
  return [path, ...dropIns].map((file) => readText(file) ?? "").join("\n");
}

/** The fields of each line of fstab or crypttab. */
function tableLines(path: string): string[][] {
  return (readText(path) ?? "").split("\n")
    .map((line) => line.trim().split(/\s+/).map(unescapeField))
    .filter(([first]) => !first.startsWith("#"));
}

/** The service that asks for a device's passphrase. systemd waits for that without a time limit. */
function passphraseService(device: string): string[] {
  return tableLines("/etc/crypttab")
    .filter(([name, , key = "-"]) => device === `/dev/mapper/${name}` && ["-", "none"].includes(key))
    .map(([name]) => `systemd-cryptsetup@${name}.service`);
}

function describe([source, target, type = "auto", options = ""]: string[], inFstab: boolean): ConfiguredMount {
  const unit = mountUnitOf(target);
  const each = options.split(",");
  return {
    unit,
    source,
    target,
    type,
    options,
    automatic: inFstab && each.findLast((option) => /^(no)?auto$/.test(option)) !== "noauto",
    network: each.includes("_netdev") || NETWORK_TYPES.includes(type.replace(/^fuse\./, "")),
    after: [
      // Without nofail the boot waits for the passphrase in any case.
      ...each.includes("nofail") ? passphraseService(source) : [],
      ...each.flatMap((option) =>
        /^x-systemd\.(?:after|(?:requires|wants)(?:-mounts-for)?)=(.+)/.exec(option)?.[1] ?? []
      ),
      ...valuesOf(unitText(unit), "After|RequiresMountsFor|WantsMountsFor").flatMap((list) => list.match(/\S+/g) ?? []),
    ],
  };
}

function unitLines(): string[][] {
  return namesIn(UNIT_DIRECTORY).filter((name) => name.endsWith(".mount")).map((name) => {
    const text = unitText(name);
    return ["What", "Where", "Type", "Options"].map((key) => valuesOf(text, key).at(-1) ?? "");
  });
}

/** One for each mount point. As in systemd, a unit overrules fstab, and the first line for a mount point the rest. */
export function configuredMounts(): ConfiguredMount[] {
  const [units, fstab] = [unitLines(), tableLines("/etc/fstab")].map((lines) =>
    lines.filter(([, to]) => to?.startsWith("/"))
  );
  const search = new PathSearch([...units, ...fstab].map(([, target]) => absolutePath(target)));
  const byTarget = new Map<string, ConfiguredMount>();
  for (const line of [...units, ...fstab]) {
    const target = search.resolve(line[1]);
    if (!byTarget.has(target)) byTarget.set(target, describe(line.with(1, target), fstab.includes(line)));
  }
  return [...byTarget.values()];
}
