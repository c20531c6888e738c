/** The program that mount(8) runs for the types `mergerfs` and `fuse.mergerfs`. */

import { parseOptionString } from "../config/option_string.ts";
import { type Command, UsageError } from "./command.ts";
import { type Arguments, expectOperands, parseFlags } from "./flags.ts";
import { complain } from "./messages.ts";
import { OPTIONS_FLAG, optionsOf } from "./mount_line.ts";
import { mountPool } from "./mount_pool.ts";

/** mount(8)'s exit codes, which it passes on from its helper. */
const EX_USAGE = 1;
const EX_SYSERR = 2;
const EX_FAIL = 32;

/** mount(8) names these only to turn them off, whereas a FUSE filesystem has them off unless asked. */
const MOUNT_DEFAULTS = parseOptionString("suid,dev");

/** A process with threads cannot change its mount namespace, so the helper starts again inside the other one. */
async function runInNamespace(namespace: string, parsed: Arguments): Promise<number> {
  const args = [
    `--mount=${/^\d+$/.test(namespace) ? `/proc/${namespace}/ns/mnt` : namespace}`,
    "--",
    Deno.execPath(),
    mountHelper.name,
    ...["sloppy", "fake", "verbose"].filter(parsed.has).map((name) => `--${name}`),
    ...parsed.values(OPTIONS_FLAG.name).flatMap((options) => ["-o", options]),
    "--",
    ...parsed.operands,
  ];
  try {
    return (await new Deno.Command("/usr/bin/nsenter", { args }).spawn().status).code;
  } catch (error) {
    complain(`-N needs /usr/bin/nsenter, from util-linux: ${error instanceof Error ? error.message : error}`);
    return EX_SYSERR;
  }
}

async function mountAsAsked(args: string[]): Promise<number> {
  const parsed = parseFlags(mountHelper.flags, args);
  expectOperands(parsed.operands, ["SPEC", "DIR"], 2);
  const namespace = parsed.value("namespace");
  if (namespace !== undefined) return await runInNamespace(namespace, parsed);
  const status = await mountPool({
    operands: parsed.operands,
    options: [...MOUNT_DEFAULTS, ...optionsOf(parsed)],
    helper: true,
    sloppy: parsed.has("sloppy"),
    fake: parsed.has("fake"),
    verbose: parsed.has("verbose"),
  });
  return status === 0 ? 0 : EX_FAIL;
}

/** `mount.mergerfs SPEC DIR [-sfnv] [-N NAMESPACE] [-o OPTIONS] [-t TYPE]` */
export const mountHelper: Command = {
  name: "mount.mergerfs",
  summary: "Mount a pool for mount(8) and fstab.",
  usage: "SPEC DIR [-sfnv] [-N NAMESPACE] [-o OPTIONS] [-t TYPE]",
  description: [
    "SPEC is the branch list, or a label for `df` when the options give the branches. A pool that is mounted " +
    "already is left as it is. With `-o remount`, the kernel's flags change, and so do the options given that " +
    "can change on a mounted pool.",
    "The exit status is 1 for a wrong command line, 2 for a system error and 32 when the mount fails.",
  ],
  flags: [
    OPTIONS_FLAG,
    { name: "sloppy", short: "s", help: "Skip unknown options, with a warning." },
    { name: "fake", short: "f", help: "Check everything, and mount nothing." },
    { name: "no-mtab", short: "n", help: "No effect: /etc/mtab is never written." },
    { name: "verbose", short: "v", help: "Say what is mounted." },
    {
      name: "namespace",
      short: "N",
      value: "NAMESPACE",
      help: "Mount in this mount namespace: a path or a process id.",
    },
    { name: "types", short: "t", value: "TYPE", help: "No effect: the type is always fuse.mergerfs." },
  ],
  async run(args: string[]): Promise<number> {
    try {
      return await mountAsAsked(args);
    } catch (error) {
      complain(error);
      if (!(error instanceof UsageError)) return EX_FAIL;
      console.error(`Usage: ${mountHelper.name} ${mountHelper.usage}`);
      return EX_USAGE;
    }
  },
};
