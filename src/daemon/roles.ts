/**
 * A pool is two processes, both this executable. The supervisor holds the FUSE device and the tables, and starts a
 * server whenever there is none. The server's main thread watches over its workers, which serve the requests.
 */
import type { Fd } from "../../ffi/descriptor.ts";

/** Holds a role's name, and then the numbers of the descriptors that it starts with. */
export const ROLE_VARIABLE = "MERGERFS_ROLE";

/** The part that this thread plays in a daemon, or undefined if it is a command. */
export function daemonRole(): string | undefined {
  return "WorkerGlobalScope" in globalThis ? "worker" : Deno.env.get(ROLE_VARIABLE)?.split(" ")[0];
}

export function roleDescriptors(): Fd[] {
  return Deno.env.get(ROLE_VARIABLE)!.split(" ").slice(1).map(Number) as Fd[];
}
