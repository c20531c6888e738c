/** POOL on a command line, which may be left out while only one pool is mounted. */

import { absolutePath, isWithin, locate } from "../branches/locate.ts";
import { currentMounts } from "../branches/mounts.ts";
import { mountedPools } from "../daemon/mount_table.ts";
import { UsageError } from "./command.ts";

export const POOL_RULE = "POOL may be left out while only one pool is mounted.";

export function mountpoints(): string[] {
  return [...new Set(mountedPools().map(({ mountpoint }) => mountpoint))];
}

/** The pool that a path is in, found without asking any pool a question. */
export function poolAround(path: string): string | undefined {
  const pools = mountpoints();
  const { real } = locate(absolutePath(path), ...pools);
  return pools.filter((pool) => isWithin(real, pool)).sort((a, b) => b.length - a.length)[0];
}

/** The mount point of the one pool. A bind mount of it is no second pool, and neither is one that it has replaced. */
export function onlyPool(): string {
  const seen = new Map(mountedPools().map(({ mountpoint, device }) => [mountpoint, device]));
  const pools = [...Map.groupBy(seen, ([, device]) => device).values()].map(([[mountpoint]]) => mountpoint);
  if (pools.length === 1) return pools[0];
  throw new UsageError(
    `POOL is missing, and ${pools.length === 0 ? "none is mounted" : `several are mounted: ${pools.join(", ")}`}`,
  );
}

/** Whether an operand that could be a setting is a path instead. A bare word is one only if it is there, in a pool. */
export function isPoolOperand(operand: string): boolean {
  if (/^(\.\.?$|[^=]*\/)/.test(operand)) return true;
  return poolAround(operand) !== undefined && locate(absolutePath(operand)).kind !== "missing";
}

/** Puts the one pool before a lone BRANCH. With two operands the first is POOL, so a mistyped one is never a branch. */
export function withPoolBeforeBranch(operands: readonly string[]): readonly string[] {
  if (operands.length !== 1 || operands[0] === "") return operands.length === 0 ? [onlyPool()] : operands;
  // The mount table does not ask a branch that may hang.
  const real = currentMounts().resolve(absolutePath(operands[0]));
  return mountpoints().some((pool) => isWithin(real, pool)) ? operands : [onlyPool(), ...operands];
}
