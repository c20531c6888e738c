import type { Branded } from "./brand.ts";

/** An open file descriptor. */
export type Fd = Branded<"descriptor">;

/** Where there could be a descriptor and is none. */
export const NO_FD = -1 as Fd;
