import { upgradePool } from "../daemon/upgrade.ts";
import type { Command } from "./command.ts";
import { ControlFile, findPool } from "./control_file.ts";
import { expectOperands, parseFlags } from "./flags.ts";
import { onlyPool } from "./pool_operand.ts";
import { ask } from "./tools/connection.ts";
import { printable, say } from "./tools/text.ts";

/** A pool that does not say is one that `upgradePool` refuses, with the better advice. */
function versionOf(control: ControlFile): string | undefined {
  try {
    return ask(control).report.version;
  } catch {
    return undefined;
  }
}

/** `mergerfs upgrade [POOL]` */
export const upgrade: Command = {
  name: "upgrade",
  summary: "Hand a pool over to this executable, without unmounting it.",
  usage: "[POOL]",
  description: [
    "Run it with the new executable. Open files and settings carry over, and programs that use the pool see no " +
    "error. If the new executable cannot take over, the old one serves on.",
  ],
  flags: [],
  run(args: string[]): number {
    const { operands } = parseFlags([], args);
    expectOperands(operands, [], 1);
    const mountpoint = findPool(operands[0] ?? onlyPool());
    const control = new ControlFile(mountpoint);
    const before = versionOf(control);
    upgradePool(mountpoint);
    const { version, pid } = ask(control).report;
    say(
      `Upgraded ${printable(mountpoint)} from version ${before} to ${version}. It stayed mounted, with its ` +
        `settings and open files, and process ${pid} now serves it.`,
    );
    return 0;
  },
};
