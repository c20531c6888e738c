import { unknownOption } from "../config/lookup.ts";
import type { Command } from "./command.ts";
import { bareKey, ControlFile, findPool } from "./control_file.ts";
import { expectOperands, parseFlags } from "./flags.ts";
import { isPoolOperand, onlyPool } from "./pool_operand.ts";

/** `mergerfs get [POOL] [KEY]` */
export const get: Command = {
  name: "get",
  summary: "Show the settings of a mounted pool.",
  usage: "[POOL] [KEY]",
  description: [
    "Prints one value, or every setting as `key=value` lines. KEY is an option in any of its spellings, `version` " +
    "or `pid`. POOL is the mount point, or any path in the pool.",
  ],
  flags: [],
  run(args: string[]): number {
    const { operands } = parseFlags([], args);
    expectOperands(operands, [], 2);
    if (operands.length === 0 || (operands.length === 1 && !isPoolOperand(operands[0]))) operands.unshift(onlyPool());
    const control = new ControlFile(findPool(operands[0]));
    if (operands.length === 1) {
      console.log("%s", control.keys().map((key) => `${key}=${control.read(key) ?? ""}`).join("\n"));
      return 0;
    }
    const key = bareKey(operands[1]);
    const value = control.read(key);
    if (value === undefined) throw unknownOption(key);
    console.log("%s", value);
    return 0;
  },
};
