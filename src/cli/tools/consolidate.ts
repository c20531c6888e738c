import { consolidate as gather, type Gathering } from "../../tools/consolidate.ts";
import type { Command, Flag } from "../command.ts";
import { type Arguments, parseFlags } from "../flags.ts";
import { countFlag, requestOf, sizeFlag, WORK_FLAGS } from "./arguments.ts";
import { Connection } from "./connection.ts";
import { perform } from "./perform.ts";

export const LIMITS: readonly Flag[] = [
  { name: "max-files", short: "m", value: "N", help: "Pass over a directory that has more files." },
  { name: "max-size", short: "M", value: "SIZE", help: "Pass over a directory that holds more." },
];

export async function runConsolidate(parsed: Arguments, defaults: Omit<Gathering, "under">): Promise<number> {
  const request = requestOf(parsed, ["DIRECTORY"]);
  const maxFiles = countFlag(parsed, "max-files") ?? defaults.maxFiles;
  const maxBytes = sizeFlag(parsed, "max-size") ?? defaults.maxBytes;
  const { connection, under } = Connection.toTree(request.path, request.execute);
  const to = parsed.has("to") ? connection.mountedBranch(parsed.value("to")!) : undefined;
  const gathering = { under, to, each: defaults.each, maxFiles, maxBytes };
  const { left } = await perform(connection, request, { decide: (work) => gather(work, gathering) });
  return left > 0 ? 1 : 0;
}

/** `mergerfs consolidate DIRECTORY` */
export const consolidate: Command = {
  name: "consolidate",
  summary: "Gather a directory onto one branch.",
  usage: "[--to BRANCH] [--each] [-e] DIRECTORY",
  flags: [
    { name: "to", value: "BRANCH", help: "Default: the branch that has the most of it, and room for the rest." },
    { name: "each", help: "Gather the files of each directory in the tree by themselves, as for albums or seasons." },
    ...LIMITS,
    ...WORK_FLAGS,
  ],
  run(args: string[]): Promise<number> {
    const parsed = parseFlags(consolidate.flags, args);
    return runConsolidate(parsed, { each: parsed.has("each"), maxFiles: Infinity, maxBytes: Infinity });
  },
};
