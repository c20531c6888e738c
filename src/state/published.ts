import type { Settings } from "../config/settings.ts";

/** The settings in force. */
export interface Published {
  readonly settings: Settings;
  /** The path of every branch that the pool has had, by id. */
  readonly knownPaths: readonly string[];
  readonly version: number;
}
