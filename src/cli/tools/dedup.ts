import { dedup as dedupTree, type Deduplication } from "../../tools/dedup.ts";
import { preferring } from "../../tools/preference.ts";
import type { Command } from "../command.ts";
import { parseFlags } from "../flags.ts";
import { type Request, requestOf, WORK_FLAGS } from "./arguments.ts";
import { chooser } from "./choosing.ts";
import { Connection } from "./connection.ts";
import { perform } from "./perform.ts";

export const KEEPING: readonly string[] = ["shown", "newest", "oldest", "mostfreespace", "manual"];

export async function runDedup(request: Request, rules: Omit<Deduplication, "under">): Promise<number> {
  const { connection, under } = Connection.toTree(request.path, request.execute);
  const { left } = await perform(connection, request, {
    // The estimate must not ask the user anything.
    decide: (work) =>
      dedupTree(work, { ...rules, under, ...work.mode === "estimate" && { keep: preferring("shown") } }),
  });
  return left > 0 ? 1 : 0;
}

/** `mergerfs dedup POOL` */
export const dedup: Command = {
  name: "dedup",
  summary: "Remove copies that are identical to one on another branch.",
  usage: "[--keep WHICH] [-e] [POOL]",
  description: [
    "Copies are compared byte for byte. Where any two differ, all stay and the name is reported. The copy that is " +
    "shown stays unless the others have its owner, mode and attributes. POOL may be a directory in the pool.",
  ],
  flags: [
    { name: "keep", value: "WHICH", choices: KEEPING, help: "The copy that stays. Default: shown." },
    ...WORK_FLAGS,
  ],
  run(args: string[]): Promise<number> {
    const parsed = parseFlags(dedup.flags, args);
    return runDedup(requestOf(parsed), { keep: chooser(parsed.value("keep") ?? "shown") });
  },
};
