/** SnapRAID finds its content and parity files by their paths on the disks, and wants each disk to have its own. */
import { readText } from "../../ffi/io.ts";
import { isWithin, locate } from "../branches/locate.ts";

const CONFIG_DIRECTORIES = ["/etc", "/etc/snapraid", "/usr/local/etc"];
/** The names that its manual and the usual front ends give them, for a configuration that is kept elsewhere. */
const USUAL_NAME = /\/\.?snapraid[^/]*[.-](content|parity)(\.?\d+)?$/i;
const COMPANION = /\.(tmp|lock)$/;

/** The paths of the content and parity files in a configuration. */
function filesIn(config: string): string[] {
  return [...config.matchAll(/^[ \t]*(content|(?:\w-)?parity)[ \t]+(.*\S)/gm)]
    .flatMap(([, key, value]) => key === "content" ? [value] : value.split(","));
}

function configurations(directory: string): string[] {
  try {
    return [...Deno.readDirSync(directory)].map(({ name }) => `${directory}/${name}`)
      .filter((path) => /snapraid.*\.conf$/.test(path)).map((path) => readText(path) ?? "");
  } catch {
    return [];
  }
}

/** Gives a test for the names in the pool that such a file has on any of the branches at `roots`, their real paths. */
export function snapraidFiles(roots: readonly string[]): (name: string) => boolean {
  const paths = CONFIG_DIRECTORIES.flatMap(configurations).flatMap(filesIn).map((path) => locate(path).real);
  const configured = new Set(
    roots.flatMap((root) => paths.filter((path) => isWithin(path, root)).map((path) => path.slice(root.length))),
  );
  return (name) => {
    const main = name.replace(COMPANION, "");
    return configured.has(main) || USUAL_NAME.test(main);
  };
}
