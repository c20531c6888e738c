import type { Fd } from "../../ffi/descriptor.ts";

/** Keeps descriptors open through the server's death. The supervisor is the one that does. */
export interface FdStore {
  hold(label: string, fd: Fd): void;
  drop(label: string): void;
}
