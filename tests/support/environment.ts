/**
 * What the test runner provides.
 *
 * @module
 */

/** The executable under test. Every user may run it. */
export const EXECUTABLE: string = Deno.env.get("MERGERFS_BIN") ?? "";

/** Makes an empty directory that every user can reach. It is on a tmpfs that goes away when the test file ends. */
export function scratchDirectory(): string {
  const scratch = Deno.env.get("MERGERFS_SCRATCH");
  if (!scratch) throw new Error("This test must run in a private namespace. Use `scripts/task test FILE`.");
  const directory = Deno.makeTempDirSync({ dir: scratch });
  Deno.chmodSync(directory, 0o755);
  return directory;
}
