import { ConfigError, quote } from "./error.ts";

/** The suffixes in order: each is 1024 times the one before. */
const UNITS = "BKMGT";

/** How a size is written, for messages and the manual. */
export const SIZE_SYNTAX = "a number of bytes, or a number followed by K, M, G or T (powers of 1024)";

/** The bytes that `text` stands for, or undefined when it is not a size. `4G`, `4GB`, `4 GiB` and `4g` are the same. */
export function sizeOf(text: string): number | undefined {
  const match = /^(?:(\d+) ?B?|(\d+(?:\.\d+)?) ?([KMGT])(?:i?B)?)$/i.exec(text);
  if (!match) return undefined;
  const [, plain, scaled, unit = "B"] = match;
  const bytes = Math.round(Number(plain ?? scaled) * 1024 ** UNITS.indexOf(unit.toUpperCase()));
  return Number.isSafeInteger(bytes) ? bytes : undefined;
}

/** The bytes that `text` stands for. Throws a `ConfigError` when it is not a size. */
export function parseSize(text: string): number {
  const bytes = sizeOf(text);
  if (bytes === undefined) throw new ConfigError(`${quote(text)} is not a size: write ${SIZE_SYNTAX}`);
  return bytes;
}

/** Writes a size exactly, in the largest unit that divides it, so that `parseSize` gives it back. */
export function formatSize(bytes: number): string {
  let unit = 0;
  while (bytes > 0 && unit < UNITS.length - 1 && bytes % 1024 ** (unit + 1) === 0) unit++;
  return unit === 0 ? String(bytes) : `${bytes / 1024 ** unit}${UNITS[unit]}`;
}
