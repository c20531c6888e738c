import { CATEGORIES } from "../../config/settings.ts";
import { type Command, UsageError } from "../command.ts";
import { findPool } from "../control_file.ts";
import { expectOperands, parseFlags } from "../flags.ts";
import { complain, inform } from "../messages.ts";
import { JSON_FLAG } from "./arguments.ts";
import { mountpoints, poolAround } from "./connection.ts";
import { type BranchState, type PoolState, stateOf } from "./pool_state.ts";
import { prometheus } from "./prometheus.ts";
import { refusalText } from "./refusals.ts";
import { bar, count, duration, json, paint, print, printable, shellWord, size, table } from "./text.ts";

const PASSTHROUGH = { off: "off", ro: "for reading", wo: "for writing", rw: "for reading and writing" } as const;
const NEARLY_FULL = 0.9;

function branchRow({ path, mode, health, space, error, minFreeSpace }: BranchState): string[] {
  const state = paint(health === "ok" ? "green" : "red", health);
  if (!space) return [printable(path), mode, "", "", "", "", state, `no: ${error}`];
  const share = space.used / (space.used + space.available || 1);
  return [
    printable(path),
    mode,
    paint(share < NEARLY_FULL ? "green" : "yellow", bar(share, 20)),
    `${Math.ceil(share * 100)}%`,
    size(space.total),
    size(space.available),
    state,
    space.refusal ? paint("yellow", `no: ${refusalText(space.refusal, minFreeSpace)}`) : "yes",
  ];
}

/** Each category's usual policy, with the functions that have another. */
function policySummary({ policies }: PoolState): string {
  return (["create", "search", "action"] as const).map((category) => {
    const groups = [...Map.groupBy(CATEGORIES[category], (name) => policies[name])];
    const [[usual], ...others] = groups.sort((a, b) => b[1].length - a[1].length);
    const exceptions = others.flatMap(([policy, names]) => names.map((name) => `func.${name}=${policy}`));
    return `${category}=${usual}${exceptions.length > 0 ? ` (${exceptions.join(", ")})` : ""}`;
  }).join(", ");
}

function describe(state: PoolState): string[] {
  const { mountpoint, branches, passthrough } = state;
  const header = ["BRANCH", "MODE", "USED", "", "SIZE", "FREE", "HEALTH", "NEW FILES"].map((title) =>
    paint("dim", title)
  );
  const inUse = passthrough === "off" ? "" : `, ${count(state.passthroughFiles, "file")} now`;
  const counts = [count(state.moves, "move"), count(state.restarts, "restart"), count(state.upgrades, "upgrade")];
  const isFull = branches.every((branch) => !branch.takesNewFiles) && branches.some(({ mode }) => mode === "RW");
  return [
    `${paint("bold", printable(mountpoint))}: version ${state.version}, pid ${state.pid}, ` +
    `up ${duration(Date.now() / 1000 - state.mountedAt)}`,
    ...[
      ...table([header, ...branches.map(branchRow)], [3, 4, 5]),
      ...table([
        ["policies", `${policySummary(state)}, moveonenospc=${state.moveOnEnospc}`],
        ["passthrough", PASSTHROUGH[passthrough] + inUse],
        ["since mount", counts.join(", ")],
      ]),
      ...isFull ? [paint("red", `No branch takes new files. See: mergerfs why ${shellWord(mountpoint)}`)] : [],
    ].map((line) => `  ${line}`),
  ];
}

/** `mergerfs status [POOL]` */
export const status: Command = {
  name: "status",
  summary: "Show the branches of a pool, or of every pool: their space, health and whether they take new files.",
  usage: "[--json | --prometheus] [POOL]",
  description: [
    "It answers even while a branch hangs. The exit status is 1 if a branch is in trouble or none takes new files; " +
    "with `--prometheus`, the metrics say so and the status is 0.",
  ],
  flags: [JSON_FLAG, { name: "prometheus", help: "Print metrics, for the node exporter's text files." }],
  async run(args: string[]): Promise<number> {
    const { operands, has } = parseFlags(status.flags, args);
    expectOperands(operands, [], 1);
    if (has("json") && has("prometheus")) throw new UsageError("choose one of --json and --prometheus");
    const states: PoolState[] = [];
    const silent: string[] = [];
    const wanted = operands.length > 0 ? [poolAround(operands[0]) ?? findPool(operands[0])] : mountpoints();
    for (const mountpoint of wanted) {
      try {
        states.push(await stateOf(mountpoint));
      } catch (error) {
        complain(error);
        silent.push(mountpoint);
      }
    }
    if (has("prometheus")) print(...prometheus(states, silent));
    else if (has("json")) print(json(states));
    else if (wanted.length === 0) inform("no pool is mounted");
    else print(...states.flatMap((state, index) => [...index > 0 ? [""] : [], ...describe(state)]));
    return has("prometheus") || (silent.length === 0 && states.every(({ healthy }) => healthy)) ? 0 : 1;
  },
};
