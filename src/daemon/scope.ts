/**
 * Taking a pool out of the login session that mounts it. systemd ends every process of a session when it stops the
 * session, which at shutdown is before the pool's users have stopped.
 */
import { readText, writeText } from "../../ffi/io.ts";

const CGROUPS = "/sys/fs/cgroup";
/** Where systemd keeps track of processes, on the unified hierarchy and on the older ones. */
const HIERARCHIES = [CGROUPS, `${CGROUPS}/unified`, `${CGROUPS}/systemd`];
const PATIENCE_MILLISECONDS = 5000;

function needsScope(): boolean {
  // In a container or a chroot that sees the host's /run, systemd would mistake our process ids.
  if (readText("/proc/1/comm")?.trim() !== "systemd") return false;
  // A mount unit leaves its processes alone until it is unmounted, and a service would count as ended without them.
  return /:\/user\.slice\/.*\.scope$/m.test(readText("/proc/self/cgroup") ?? "");
}

/**
 * Moves this process, and so those that it starts, into a scope that nothing stops at shutdown. systemd then unmounts
 * the pool in its turn. Where that cannot be done, the process stays where it is.
 */
export async function enterOwnScope(): Promise<void> {
  if (!needsScope()) return;
  const scope = `mergerfs-${crypto.randomUUID().slice(0, 8)}.scope`;
  const properties = ["Description=mergerfs pool", "DefaultDependencies=no", "TasksMax=infinity"];
  // A scope lasts only while it has a process. This one speaks once it is inside, and stays until its input ends.
  const placeholder = ["/bin/sh", "-c", "echo; read -r line"];
  let child: Deno.ChildProcess;
  try {
    child = new Deno.Command("/usr/bin/systemd-run", {
      args: ["--scope", "--collect", `--unit=${scope}`, ...properties.map((each) => `-p${each}`), ...placeholder],
      stdin: "piped",
      stdout: "piped",
      stderr: "null",
      signal: AbortSignal.timeout(PATIENCE_MILLISECONDS),
    }).spawn();
  } catch {
    return;
  }
  if (!(await child.stdout.getReader().read()).done) {
    for (const root of HIERARCHIES) writeText(`${root}/system.slice/${scope}/cgroup.procs`, String(Deno.pid));
  }
  await child.stdin.close();
  await child.status;
}
