/**
 * Builds an earlier release from the project's history, to test that what it ran and stored can be taken over.
 *
 * @module
 */
import { fileURLToPath } from "node:url";
import { scratchDirectory } from "./environment.ts";
import { sh } from "./programs.ts";

/** The commit of each release. */
export const RELEASES: string[] = ["cd74be2"];

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const built = new Map<string, Promise<string>>();

/** The path of a release's executable. */
export function releaseExecutable(commit: string): Promise<string> {
  if (!built.has(commit)) built.set(commit, build(commit));
  return built.get(commit)!;
}

async function build(commit: string): Promise<string> {
  const cwd = scratchDirectory();
  await sh(
    `git -C "$ROOT" cat-file -e ${commit} || { echo "This test needs the history: git fetch --unshallow" >&2; exit 1; }
    git -C "$ROOT" archive ${commit} | tar -x
    ln -s "$ROOT/.cache" .cache
    MERGERFS_OUTPUT="$PWD/mergerfs" "$DENO" run -A scripts/build.ts`,
    { cwd, env: { ROOT, DENO: Deno.execPath() }, seconds: 150 },
  );
  return `${cwd}/mergerfs`;
}
