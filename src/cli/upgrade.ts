import { upgradePool } from "../daemon/upgrade.ts";
import type { Command } from "./command.ts";
import { findPool } from "./control_file.ts";
import { expectOperands, parseFlags } from "./flags.ts";

/** `mergerfs upgrade POOL` */
export const upgrade: Command = {
  name: "upgrade",
  summary: "Hand a pool over to this executable, without unmounting it.",
  usage: "POOL",
  description: [
    "Run it with the new executable. Open files and settings carry over, and programs that use the pool see no " +
    "error. If the new executable cannot take over, the old one serves on.",
  ],
  flags: [],
  run(args: string[]): number {
    const { operands } = parseFlags([], args);
    expectOperands(operands, ["POOL"], 1);
    upgradePool(findPool(operands[0]));
    return 0;
  },
};
