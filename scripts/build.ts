/** `scripts/task build`: leaves the executable at `dist/mergerfs`, or where `MERGERFS_OUTPUT` says. */
import { build } from "./build/executable.ts";
import { runScript } from "./project.ts";

await runScript(async () => {
  await build();
});
