import { quote } from "../../config/error.ts";
import { branch } from "../branch.ts";
import { branchesOf } from "../change.ts";
import { type Catalog, type Command, UsageError } from "../command.ts";
import { ControlFile, findPool } from "../control_file.ts";
import { expectOperands, parseFlags } from "../flags.ts";
import { get } from "../get.ts";
import { mountpoints } from "../pool_operand.ts";
import { set } from "../set.ts";
import { print, printable } from "./text.ts";

function info(control: ControlFile): string[] {
  return [
    `- mount: ${printable(control.mountpoint)}`,
    `  version: ${control.read("version")}`,
    `  pid: ${control.read("pid")}`,
    "  srcmounts:",
    ...branchesOf(control).map(({ path }) => `    - ${printable(path)}`),
  ];
}

/** `mergerfs.ctl` */
export const ctl: Command = {
  name: "mergerfs.ctl",
  summary: "Show or change a mounted pool, as `mergerfs get`, `set` and `branch` do.",
  usage: "[-m POOL] info | list options|values | get KEY... | set KEY VALUE | add|remove path BRANCH...",
  flags: [{ name: "mount", short: "m", value: "POOL", help: "The pool. It may be left out if there is only one." }],
  async run(args: string[], catalog: Catalog): Promise<number> {
    const { operands, value } = parseFlags(ctl.flags, args);
    const [action = "info", ...rest] = operands;
    const pools = value("mount") === undefined ? mountpoints() : [findPool(value("mount")!)];
    if (pools.length === 0) throw new Error("no pool is mounted");
    if (action === "info") {
      print(...pools.flatMap((pool) => info(new ControlFile(pool))));
      return 0;
    }
    if (pools.length > 1) throw new UsageError(`name one of the pools with -m: ${pools.map(quote).join(", ")}`);
    const [pool] = pools;
    switch (action) {
      case "add":
      case "remove":
        if (rest[0] !== "path") throw new UsageError(`write: ${action} path BRANCH`);
        return branch.run([action, "--", pool, ...rest.slice(1)], catalog);
      case "list":
        if (rest[0] !== "options") return get.run([pool], catalog);
        print(...new ControlFile(pool).keys());
        return 0;
      case "get":
        expectOperands(rest, ["KEY"], Infinity);
        for (const key of rest) await get.run(["--", pool, key], catalog);
        return 0;
      case "set":
        expectOperands(rest, ["KEY", "VALUE"], 2);
        return set.run(["--", pool, rest.join("=")], catalog);
      default:
        throw new UsageError(`${quote(action)} is none of info, list, get, set, add and remove`);
    }
  },
};
