import { COMPATIBLE_VERSION, VERSION } from "../config/version.ts";
import type { Command } from "./command.ts";
import { expectOperands, parseFlags } from "./flags.ts";

export const VERSION_LINE = `mergerfs-deno ${VERSION} (compatible with mergerfs v${COMPATIBLE_VERSION})`;

/** `mergerfs version` */
export const version: Command = {
  name: "version",
  summary: "Show the version of this executable.",
  usage: "",
  description: ["`mergerfs status` shows the version that serves each mounted pool."],
  flags: [],
  run(args: string[]): number {
    expectOperands(parseFlags([], args).operands, [], 0);
    console.log(VERSION_LINE);
    return 0;
  },
};
