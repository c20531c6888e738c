/** This program's own version. */
export const VERSION = "1.0.0";

/** The release of mergerfs whose options, defaults and behaviour this one follows. */
export const COMPATIBLE_VERSION = "2.42.0";
