import { invokedName } from "./ffi/process.ts";
import { daemonRole } from "./src/daemon/roles.ts";

const role = daemonRole();
if (role) {
  await role();
} else {
  // Every worker loads this file too, and has no use for the commands.
  const { runCli } = await import("./src/cli/run.ts");
  Deno.exit(await runCli(invokedName(), Deno.args));
}
