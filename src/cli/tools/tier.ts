import { tier as tierBranch } from "../../tools/tier.ts";
import { type Command, UsageError } from "../command.ts";
import { parseFlags } from "../flags.ts";
import { requestOf, secondsFlag, shareFlag, WORK_FLAGS } from "./arguments.ts";
import { Connection } from "./connection.ts";
import { targetsOf, TO } from "./drain.ts";
import { perform } from "./perform.ts";
import { percent, printable, say } from "./text.ts";

/** `mergerfs tier POOL --from FAST` */
export const tier: Command = {
  name: "tier",
  summary: "Move the files used longest ago off a fast branch.",
  usage: "--from BRANCH [--older-than AGE] [--below PERCENT] [--to BRANCH] [-e] [POOL]",
  description: [
    "A file was last used when it was last read or written. With both limits, every old file goes, and then as many " +
    "more as it takes. A file that is in use stays. `mergerfs-tier@.timer` runs this every night.",
  ],
  flags: [
    { name: "from", value: "BRANCH", help: "The fast branch." },
    {
      name: "older-than",
      value: "AGE",
      help: "Move the files that were last used longer ago than this: 12h, 30d, 8w.",
    },
    { name: "below", value: "PERCENT", help: "Move files, oldest first, until less than this of the branch is used." },
    TO,
    ...WORK_FLAGS,
  ],
  async run(args: string[]): Promise<number> {
    const parsed = parseFlags(tier.flags, args);
    const request = requestOf(parsed);
    const [fast, age, below] = [parsed.value("from"), secondsFlag(parsed, "older-than"), shareFlag(parsed, "below")];
    if (!fast) throw new UsageError("--from is missing: name the fast branch");
    if (age === undefined && below === undefined) throw new UsageError("say what to move: --older-than or --below");
    const { connection, under } = Connection.toTree(request.path, request.execute);
    const from = connection.mountedBranch(fast);
    const tiering = {
      under,
      from,
      targets: targetsOf(connection, parsed, from),
      usedBefore: Date.now() / 1000 - (age ?? Infinity),
      below: below ?? Infinity,
    };
    const { value: share, left } = await perform(connection, request, { decide: (work) => tierBranch(work, tiering) });
    const missed = below !== undefined && share > below;
    const state = `${printable(from.path)} ${request.execute ? "is" : "would be"} ${percent(share)} used`;
    say(missed ? `${state}: no more can be moved to get it below ${percent(below)}.` : `${state}.`);
    return left > 0 || missed ? 1 : 0;
  },
};
