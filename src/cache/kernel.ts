/** What the kernel may keep of a file, and which opens it serves without us. */
import { O_ACCMODE, O_RDONLY, O_WRONLY } from "../../ffi/constants.ts";
import { readText } from "../../ffi/io.ts";
import type { Settings } from "../config/settings.ts";

export type PageCaching = "off" | "partial" | "full" | "auto-full";

/** The longest name that the kernel keeps for a process. */
const COMM_LENGTH = 15;

/** How the file that process `pid` is opening gets cached. */
export function pageCaching(settings: Settings, pid: number): PageCaching {
  if (settings.nullrw) return "off";
  if (settings.cacheFiles === "libfuse") return settings.libfuseCaching;
  if (settings.cacheFiles !== "per-process") return settings.cacheFiles;
  const name = readText(`/proc/${pid}/comm`)?.trimEnd();
  return settings.cacheProcessNames.some((wanted) => wanted.slice(0, COMM_LENGTH) === name) ? "partial" : "off";
}

/** `passthrough.io` with `auto` worked out. */
export function passthroughMode(settings: Settings): "off" | "ro" | "wo" | "rw" {
  if (settings.cacheWriteback || settings.nullrw) return "off";
  if (settings.passthrough !== "auto") return settings.passthrough;
  const caching = settings.cacheFiles === "libfuse" ? settings.libfuseCaching : settings.cacheFiles;
  return caching === "full" ? "off" : "ro";
}

/** Whether an open with these flags should go straight to the branch. */
export function wantsPassthrough(settings: Settings, flags: number): boolean {
  const mode = passthroughMode(settings);
  const access = flags & O_ACCMODE;
  return mode === "rw" || (mode === "ro" && access === O_RDONLY) || (mode === "wo" && access === O_WRONLY);
}
