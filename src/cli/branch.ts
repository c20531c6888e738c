import { joiningMistakes } from "../branches/advice.ts";
import { editBranches } from "../branches/edit.ts";
import { absolutePath } from "../branches/locate.ts";
import { formatBranches, parseBranches } from "../config/branch_list.ts";
import { quote } from "../config/error.ts";
import { suggestion } from "../config/suggest.ts";
import { branchesOf, commit } from "./change.ts";
import { type Command, UsageError } from "./command.ts";
import { ControlFile, findPool } from "./control_file.ts";
import { expectOperands, parseFlags } from "./flags.ts";
import { warn } from "./messages.ts";

const ACTIONS = ["add", "remove"];

/** `mergerfs branch add|remove POOL BRANCH...` */
export const branch: Command = {
  name: "branch",
  summary: "Add a branch to a mounted pool, or remove one.",
  usage: "add|remove [--first] POOL BRANCH...",
  description: [
    "BRANCH is written as when mounting, with a mode or a glob. Adding a branch that the pool has already gives it " +
    "the new mode and place. Removing one moves no file: its files leave the pool, and those that are open go on " +
    "working. The change lasts until the pool is unmounted.",
  ],
  flags: [{ name: "first", help: "Put the new branch at the head of the list, not at the end." }],
  async run(args: string[]): Promise<number> {
    const { operands, has } = parseFlags(branch.flags, args);
    const [action, pool, ...lists] = operands;
    if (action !== undefined && !ACTIONS.includes(action)) {
      throw new UsageError(`${quote(action)} is neither add nor remove${suggestion(action, ACTIONS)}`);
    }
    expectOperands(operands, ["add or remove", "POOL", "BRANCH"], Infinity);
    if (action === "remove" && has("first")) throw new UsageError("--first goes only with add");

    const control = new ControlFile(findPool(pool));
    const before = branchesOf(control);
    const named = lists.flatMap(parseBranches).map((spec) => ({ ...spec, path: absolutePath(spec.path) }));
    const expression = (action === "remove" ? "-" : has("first") ? "+<" : "+>") + formatBranches(named);

    const warnings: string[] = [];
    const after = editBranches(before, expression, control.mountpoint, (message) => warnings.push(message));
    if (warnings.length > 0 && formatBranches(after) === formatBranches(before)) {
      throw new Error(`${warnings.join("; ")}. The branches are ${formatBranches(before)}`);
    }
    warnings.forEach(warn);
    commit(control, "branches", expression);
    for (const mistake of await joiningMistakes(after, control.mountpoint, before)) warn(mistake);
    return 0;
  },
};
