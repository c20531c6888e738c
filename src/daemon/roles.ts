/**
 * A pool is two processes, both this executable. The supervisor holds the FUSE device and the tables, and starts a
 * server whenever there is none. The server's main thread watches over its workers, which serve the requests.
 */
import { ROLE_VARIABLE } from "./handover.ts";
import { runServer } from "./server.ts";
import { runSupervisor } from "./supervisor.ts";
import { runWorker } from "./worker.ts";

/** What this thread is to do if it is part of a daemon, and not a command. */
export function daemonRole(): (() => void | Promise<void>) | null {
  if ("WorkerGlobalScope" in globalThis) return () => runWorker(JSON.parse((globalThis as { name?: string }).name!));
  const [role, ...descriptors] = Deno.env.get(ROLE_VARIABLE)?.split(" ") ?? [];
  const [first, second, third] = descriptors.map(Number);
  if (role === "server") return () => runServer({ device: first, state: second, channel: third });
  return role === "supervisor" ? () => runSupervisor(first) : null;
}
