/**
 * The package's copyright file: this project's licence, and those of all that the executable holds.
 *
 * @module
 */
import { Buffer } from "node:buffer";
import { capture, ROOT } from "../project.ts";

/** What `deno info --json` says of a program, as far as it is used here. */
interface ModuleGraph {
  modules: { npmPackage?: string; specifier: string }[];
  npmPackages: Record<string, { name: string; version: string; dependencies: string[]; localPath: string }>;
}

const section = (title: string, text: string): string => `${title}\n${"=".repeat(title.length)}\n\n${text.trim()}\n`;

/** A section for each npm package that the program imports, with the licence file that the package brings. */
async function npmSections(): Promise<string[]> {
  const graph: ModuleGraph = JSON.parse(await capture([Deno.execPath(), "info", "--json", "main.ts"], { cwd: ROOT }));
  const used = new Set(graph.modules.flatMap(({ npmPackage }) => npmPackage ?? []));
  for (const id of used) for (const dependency of graph.npmPackages[id].dependencies) used.add(dependency);
  return [...used].sort().map((id) => {
    const { name, version, localPath } = graph.npmPackages[id];
    const file = [...Deno.readDirSync(localPath)].find((entry) => /^licen[cs]e/i.test(entry.name));
    if (!file) throw new Error(`${id} has no licence file, so it cannot go into the package.`);
    return section(`${name} ${version}`, Deno.readTextFileSync(`${localPath}/${file.name}`));
  });
}

/** Deno has no list of its Rust crates, but their panic messages carry the paths of their sources. */
async function crates(executable: string): Promise<string[]> {
  const text = Buffer.from(await Deno.readFile(executable)).toString("latin1");
  const paths = text.matchAll(/index\.crates\.io-[0-9a-f]+\/([\w-]+?)-(\d+\.\d+\.\d+)[^/]*\//g);
  return [...new Set(Array.from(paths, ([, name, version]) => `  ${name} ${version}`))].sort();
}

/** The text of /usr/share/doc/mergerfs-deno/copyright for an executable. */
export async function copyright(executable: string): Promise<string> {
  return [
    section("mergerfs-deno", await Deno.readTextFile(`${ROOT}/LICENSE`)),
    ...await npmSections(),
    section(`Deno ${Deno.version.deno}`, await Deno.readTextFile(`${ROOT}/scripts/package/deno-licences`)),
    section("Rust crates in Deno", `The executable names these crates:\n\n${(await crates(executable)).join("\n")}`),
  ].join("\n\n");
}
