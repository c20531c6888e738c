/** The rows of the option table that go to mount(2). */

import { computed, type Option } from "./option.ts";
import type { Settings } from "./settings.ts";
import { BOOLEAN, integer, type ValueType } from "./value_types.ts";

/** Takes out the earlier mentions of `names`, which the last one overrules, and adds `written`. */
function overrule(settings: Settings, names: readonly string[], written: string | undefined): void {
  settings.kernelOptions = settings.kernelOptions.filter((option) => !names.includes(option.split("=")[0]));
  if (written !== undefined) settings.kernelOptions.push(written);
}

function flag(name: string, opposite: string | undefined, summary: string): Option {
  return computed(name, BOOLEAN, {
    summary,
    fixed: true,
    store: (settings, on) => overrule(settings, [name, opposite ?? name], on ? name : opposite),
    load: (settings) => settings.kernelOptions.includes(name),
  });
}

function flags(name: string, opposite: string, summary: string): Option[] {
  return [flag(name, opposite, summary), flag(opposite, name, `The opposite of \`${name}\`.`)];
}

function valued<T>(name: string, type: ValueType<T>, summary: string): Option {
  return {
    ...computed(name, type, {
      summary,
      fixed: true,
      store(settings: Settings, value: T): void {
        // The kernel splits its options at commas, except between quotes.
        const text = type.format(value);
        overrule(settings, [name], `${name}=${text.includes(",") ? `"${text}"` : text}`);
      },
    }),
    read: (settings) =>
      settings.kernelOptions.find((option) => option.startsWith(`${name}=`))?.slice(name.length + 1)
        .replaceAll('"', "") ?? "",
  };
}

const CONTEXT: ValueType<string> = {
  placeholder: "CONTEXT",
  takes: "an SELinux context, in double quotes if it holds a comma",
  parse: (text) => /^[\w.:,-]+$/.test(text) ? text : undefined,
  format: String,
};

/** Flags and values that the kernel acts on by itself. */
export const KERNEL_OPTIONS: readonly Option[] = [
  ...flags("ro", "rw", "Mount read-only."),
  ...flags("dev", "nodev", "Allow device nodes."),
  ...flags("suid", "nosuid", "Honour setuid and setgid bits."),
  ...flags("exec", "noexec", "Allow programs to run."),
  ...flags("sync", "async", "Make every write synchronous."),
  flag("dirsync", undefined, "Make changes to directories synchronous."),
  ...flags("noatime", "atime", "Do not update access times."),
  ...flags("nodiratime", "diratime", "Do not update the access times of directories."),
  ...flags("relatime", "norelatime", "Update an access time only when it is older than the last change."),
  ...flags("strictatime", "nostrictatime", "Update the access time on every read."),
  ...flags("lazytime", "nolazytime", "Write changed times out late."),
  ...flags("nosymfollow", "symfollow", "Do not follow symlinks in the pool."),
  valued("max_read", integer(0, 2 ** 32 - 1), "The most bytes in one read request."),
  valued("context", CONTEXT, "The SELinux label of everything in the pool."),
  valued("fscontext", CONTEXT, "The SELinux label of the filesystem itself."),
  valued("defcontext", CONTEXT, "The SELinux label of files that have none."),
  valued("rootcontext", CONTEXT, "The SELinux label of the pool's root."),
];
