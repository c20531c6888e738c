/** The rows of the option table that keep old command lines and fstab entries working. */

import { escapeBranchPath } from "./branch_list.ts";
import { computed, type Option } from "./option.ts";
import type { Settings } from "./settings.ts";
import { BOOLEAN, BRANCHES } from "./value_types.ts";

type Caching = Settings["libfuseCaching"];

function cachingOf(settings: Settings): Settings["cacheFiles"] {
  return settings.cacheFiles === "libfuse" ? settings.libfuseCaching : settings.cacheFiles;
}

function cachingFlag(name: string, mode: Caching): Option {
  return computed(name, BOOLEAN, {
    summary: `\`cache.files=${mode}\``,
    store(settings: Settings, on: boolean): void {
      if (!on && cachingOf(settings) !== mode) return;
      settings.libfuseCaching = on ? mode : "partial";
      if (settings.cacheFiles !== "libfuse") settings.cacheFiles = settings.libfuseCaching;
    },
    load: (settings) => cachingOf(settings) === mode,
  });
}

/** Older options whose value is not simply that of a current one. */
export const OLDER_OPTIONS: readonly Option[] = [
  cachingFlag("direct_io", "off"),
  cachingFlag("kernel_cache", "full"),
  cachingFlag("auto_cache", "auto-full"),
  computed("sync_read", BOOLEAN, {
    summary: "`async-read=false`",
    fixed: true,
    store: (settings, on) => settings.asyncRead = !on,
    load: (settings) => !settings.asyncRead,
  }),
  {
    ...computed("srcmounts", BRANCHES, {
      summary: "`branches`. Reading it gives the paths alone.",
      store: (settings, branches) => settings.branches = branches,
    }),
    read: (settings) => settings.branches.map(({ path }) => escapeBranchPath(path)).join(":"),
  },
];

function ignored(summary: string, names: string): Option[] {
  const value = { placeholder: "", takes: "anything", bare: "" };
  return names.split(" ").map((name) => ({ name, summary, value, apply: () => true }));
}

/** Options that are accepted and change nothing. A name that ends in `*` stands for all that begin that way. */
export const IGNORED_OPTIONS: readonly Option[] = [
  ...ignored(
    "Meant for mount(8) or systemd",
    "defaults auto noauto nofail _netdev user nouser users owner group comment nobootwait silent loud iversion " +
      "noiversion mand nomand nomtab seclabel user_id group_id x-*",
  ),
  ...ignored(
    "Tuning for libfuse 2",
    "nonempty use_ino readdir_ino hard_remove big_writes atomic_o_trunc intr intr_signal large_read max_write " +
      "max_readahead max_background congestion_threshold noauto_cache ac_attr_timeout no_remote_lock " +
      "no_remote_flock no_remote_posix_lock async_dio no_rofd_flush subtype splice_* no_splice_*",
  ),
  ...ignored(
    "Meant for a disk's own filesystem: put them on the branch's line, and see `posix-acl` and `xattr` for the pool",
    "acl noacl user_xattr nouser_xattr errors commit data barrier nobarrier discard nodiscard",
  ),
  ...ignored(
    "A server that crashes is replaced, and a dead mount keeps programs off the bare directory until the next mount " +
      "replaces it",
    "auto_unmount",
  ),
  ...ignored(
    "As in mergerfs: root's pool is open to every user, and anybody else's needs `allow_other` to let root in",
    "allow_root",
  ),
  ...ignored("A caller's groups are read from its process, so there is no cache of them to tune", "gid-cache.*"),
  // Scripts that walk the control file of mergerfs 2.33 expect a value for these.
  ...ignored("Switches of earlier mergerfs releases", "readdirplus log.metrics")
    .map((option) => ({ ...option, read: () => "false" })),
];
