import { Errno, type Failure } from "../../../ffi/errno.ts";
import { quote } from "../../config/error.ts";
import { Territory } from "../../tools/territory.ts";
import { makeTrash, type Owner } from "../../tools/trash.ts";
import { type Command, type Flag, UsageError } from "../command.ts";
import { type Arguments, parseFlags } from "../flags.ts";
import { DRY_RUN, EXECUTE, type Request, requestOf } from "./arguments.ts";
import { Connection } from "./connection.ts";
import { failureText, passedOverLine } from "./scope.ts";
import { printable, say } from "./text.ts";

export const USER: Flag = {
  name: "user",
  value: "UID[:GID]",
  help: "Whose trash to make. May be repeated. Default: the user who ran this, or sudo.",
};

function ownerOf(written: string): Owner {
  const [, uid, gid = uid] = /^(\d{1,9})(?::(\d{1,9}))?$/.exec(written) ?? [];
  if (uid === undefined) {
    throw new UsageError(`bad value ${quote(written)} for --user: it takes numbers, as id -u gives`);
  }
  return { uid: Number(uid), gid: Number(gid) };
}

export function runMktrash(parsed: Arguments, { path, execute }: Request): number {
  const caller = `${Deno.env.get("SUDO_UID") ?? Deno.uid()}:${Deno.env.get("SUDO_GID") ?? Deno.gid()}`;
  const owners = (parsed.has("user") ? parsed.values("user") : [caller]).map(ownerOf);
  const { pool } = Connection.toTree(path, execute).connection;
  let [made, failures] = [0, 0];
  const territory = new Territory(pool);
  for (const branch of pool.branches.filter((branch) => branch.isWritable() || branch.isAbsent())) {
    const boundary = territory.before(branch, "/.Trash");
    if (boundary) {
      say(passedOverLine(branch, territory.ofBranch(branch) ? "" : "/.Trash", boundary));
      continue;
    }
    makeTrash(pool, branch, owners, execute, (name, status) => {
      const why = (failure: Failure): string =>
        failure === Errno.EPERM ? "its owner or mode is wrong for a trash; move it away" : failureText(failure);
      const place = printable(branch.path + name);
      say(status === 0 ? `${execute ? "made" : "make"} ${place}` : `left ${place}: ${why(status)}`);
      if (status === 0) made++;
      else failures++;
    });
  }
  if (made + failures === 0) say("Nothing to do.");
  else if (made > 0 && !execute) say("Add --execute to do it.");
  return failures > 0 ? 1 : 0;
}

/** `mergerfs mktrash POOL` */
export const mktrash: Command = {
  name: "mktrash",
  summary: "Make the desktop's trash directories on every branch.",
  usage: "[--user UID[:GID]] [-e] [POOL]",
  description: ["With `.Trash` on every branch, moving a file to the trash is a rename under any policy."],
  flags: [USER, DRY_RUN, EXECUTE],
  run(args: string[]): number {
    const parsed = parseFlags(mktrash.flags, args);
    return runMktrash(parsed, requestOf(parsed));
  },
};
