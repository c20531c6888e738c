/** The program that systemd runs at each boot and `daemon-reload`, to order every pool after its disks. */

import type { Command } from "./command.ts";
import { expectOperands, parseFlags } from "./flags.ts";
import { warn } from "./messages.ts";
import { configuredMounts } from "./systemd/mounts.ts";
import { orderingUnits } from "./systemd/ordering.ts";
import { configuredPools } from "./systemd/pools.ts";

/** `mergerfs-generator DIRECTORY [EARLY LATE]` */
export const generator: Command = {
  name: "mergerfs-generator",
  summary: "Order each pool after its disks. systemd runs this by itself.",
  usage: "DIRECTORY [EARLY LATE]",
  description: [
    "Reads /etc/fstab, the mount units in /etc/systemd/system and /etc/mergerfs/*.toml, and writes systemd " +
    "drop-ins into DIRECTORY. It looks at no disk. Give it an empty directory to see what it would do.",
  ],
  flags: [],
  async run(args: string[]): Promise<number> {
    const { operands } = parseFlags(generator.flags, args);
    expectOperands(operands, ["DIRECTORY"], 3);
    const mounts = configuredMounts();
    for (const [name, text] of orderingUnits(await configuredPools(mounts, warn), mounts, warn)) {
      const path = `${operands[0]}/${name}`;
      Deno.mkdirSync(path.slice(0, path.lastIndexOf("/")), { recursive: true });
      Deno.writeTextFileSync(path, `# Made by ${generator.name}.\n${text}`);
    }
    return 0;
  },
};
