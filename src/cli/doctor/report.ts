/** The facts that a bug report needs. A part that cannot be had says why, and the rest is written all the same. */
import { isWithin } from "../../branches/locate.ts";
import { currentMounts } from "../../branches/mounts.ts";
import { branchesOf } from "../change.ts";
import { ControlFile } from "../control_file.ts";
import { mountpoints } from "../pool_operand.ts";
import { stateOf } from "../tools/pool_state.ts";
import { json, printable } from "../tools/text.ts";
import { VERSION_LINE } from "../version.ts";
import type { BootPlan } from "./boot.ts";

const LOG_LINES = 50;
const LOG_BYTES = 16384;

/** People post the report in public, and a network share's line in fstab may have its password. */
function withoutSecrets(line: string): string {
  return line.replace(/\b(\w*(?:pass|secret|token|key)\w*)=(?:"[^"]*"|,,|[^,\s])*/gi, "$1=HIDDEN")
    .replace(/(\/\/[^/:\s]+):[^@\s]+@/g, "$1:HIDDEN@");
}

async function section(title: string, read: () => string[] | Promise<string[]>): Promise<string[]> {
  let lines: string[];
  try {
    lines = await read();
  } catch (error) {
    lines = [`Not available: ${(error as Error).message}`];
  }
  return [`== ${title}`, ...lines, ""];
}

function system(): string[] {
  const name = /^PRETTY_NAME="?([^"\n]*)/m.exec(Deno.readTextFileSync("/etc/os-release"))?.[1];
  const init = Deno.readTextFileSync("/proc/1/comm").trim();
  return [`${name}, started by ${init}`, `This report was made by user ${Deno.uid()}.`];
}

/** The pool's own mount, and those that its branches are on. */
function filesystems(control: ControlFile): string[] {
  const table = currentMounts();
  const paths = [control.mountpoint, ...branchesOf(control).map(({ path }) => table.resolve(path))];
  const ids = paths.map((path) => table.holding(path)?.id);
  return table.mountinfo.split("\n").filter((line) => ids.includes(parseInt(line))).map(withoutSecrets);
}

function bootLines(control: ControlFile, { mounts }: BootPlan): string[] {
  const isServed = mountpoints().includes(control.mountpoint) && !control.isDead();
  const paths = [control.mountpoint, ...isServed ? branchesOf(control).map(({ path }) => path) : []];
  return mounts.filter(({ target }) => paths.some((path) => isWithin(path, target)))
    .map(({ source, target, type, options }) => withoutSecrets(printable(`${source} ${target} ${type} ${options}`)));
}

function endOfFile(path: string): string {
  if (!Deno.statSync(path).isFile) throw new Error(`${path} is not a regular file`);
  using file = Deno.openSync(path);
  file.seekSync(Math.max(0, file.statSync().size - LOG_BYTES), Deno.SeekMode.Start);
  const bytes = new Uint8Array(LOG_BYTES);
  return new TextDecoder().decode(bytes.subarray(0, file.readSync(bytes) ?? 0));
}

function journal(): string {
  const args = ["--no-pager", "--no-hostname", "-t", "mergerfs", "-n", String(LOG_LINES)];
  return new TextDecoder().decode(new Deno.Command("journalctl", { args, stdin: "null" }).outputSync().stdout);
}

function lastLines(text: string): string[] {
  return text.trimEnd().split("\n").slice(-LOG_LINES);
}

async function poolSections(mountpoint: string, plan: BootPlan): Promise<string[]> {
  const control = new ControlFile(mountpoint);
  const name = printable(mountpoint);
  return [
    ...await section(`${name}: fstab`, () => bootLines(control, plan)),
    ...await section(`${name}: mounts`, () => filesystems(control)),
    ...await section(`${name}: settings`, () => control.keys().map((key) => printable(`${key}=${control.read(key)}`))),
    ...await section(`${name}: status`, async () => [json(await stateOf(mountpoint))]),
    ...await section(`${name}: log.file`, () => {
      const path = control.read("log.file");
      return path ? lastLines(endOfFile(path)) : ["There is none."];
    }),
  ];
}

/** `findings` is what `doctor` prints by itself. */
export async function report(pools: readonly string[], plan: BootPlan, findings: string[]): Promise<string[]> {
  const lines = [
    ...await section("Versions", () => [VERSION_LINE, `Linux ${Deno.osRelease()} on ${Deno.build.arch}`]),
    ...await section("System", system),
    ...await section("Findings", () => findings),
  ];
  for (const mountpoint of pools) lines.push(...await poolSections(mountpoint, plan));
  return [...lines, ...await section("The system's log", () => lastLines(journal()))];
}
