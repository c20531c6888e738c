import type { Stat } from "../../ffi/stat.ts";
import type { Branch } from "../branches/branch.ts";

/** What one branch had under a name when it was looked at. */
export interface Sighting {
  readonly branch: Branch;
  readonly name: string;
  readonly stat: Stat;
}
