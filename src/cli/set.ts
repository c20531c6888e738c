import { quote } from "../config/error.ts";
import { findOption } from "../config/lookup.ts";
import { parseAssignment } from "../config/option_string.ts";
import { commit, rehearse } from "./change.ts";
import { type Command, UsageError } from "./command.ts";
import { bareKey, ControlFile, findPool } from "./control_file.ts";
import { expectOperands, parseFlags } from "./flags.ts";
import { isPoolOperand, onlyPool } from "./pool_operand.ts";

function parseChange(operand: string): [key: string, value: string] {
  const { name, value } = parseAssignment(operand);
  const key = bareKey(name);
  const text = value ?? (key.startsWith("cmd.") ? "" : findOption(key)?.value.bare);
  if (text === undefined) throw new UsageError(`${quote(operand)} has no value: write KEY=VALUE`);
  return [key, text];
}

function isChange(operand: string): boolean {
  const key = bareKey(operand);
  return (operand.includes("=") || key.startsWith("cmd.") || findOption(key) !== undefined) && !isPoolOperand(operand);
}

/** `mergerfs set [POOL] KEY=VALUE...` */
export const set: Command = {
  name: "set",
  summary: "Change settings of a mounted pool, until it is unmounted.",
  usage: "[POOL] KEY=VALUE...",
  description: [
    "Every change is checked before the first is made, and they are made in order. Only root and the user who " +
    "mounted the pool may do this. To keep a change, put it in fstab or the config file as well.",
  ],
  flags: [],
  run(args: string[]): number {
    const { operands } = parseFlags([], args);
    if (operands.length === 0 || isChange(operands[0])) operands.unshift(onlyPool());
    expectOperands(operands, ["POOL", "KEY=VALUE"], Infinity);
    const changes = operands.slice(1).map(parseChange);
    const control = new ControlFile(findPool(operands[0]));
    for (const [key, value] of changes) rehearse(control, key, value);
    for (const [key, value] of changes) commit(control, key, value);
    return 0;
  },
};
