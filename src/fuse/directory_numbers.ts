/**
 * Keeps a directory's inode number through a rename, as POSIX asks, though `hybrid-hash` makes it from the path.
 *
 * A renamed directory is pinned to its number for as long as the kernel holds it. One that comes to have the old path
 * meanwhile gets the next free number, since programs take two directories with one number for the same.
 * All of it needs the lock, and works on the number that is in `c.numbers`.
 */
import { mix } from "../../ffi/bytes.ts";
import type { Context } from "./context.ts";
import { IDENTITY, NODE, PINNED } from "./state/node_record.ts";

/** The device is one that no file has. */
const number = { dev: -1, inoLow: 0, inoHigh: 0, birth: 0 };

/** Turns the number of a directory's path into the one that it shows. `node` is 0 if the kernel does not hold it. */
export function settleNumber(c: Context, node: number): void {
  const { nodes, numbers } = c;
  if (node !== 0 && nodes.get(node, NODE.kind) & PINNED) {
    numbers.low = nodes.get(node, NODE.identity + IDENTITY.inoLow);
    numbers.high = nodes.get(node, NODE.identity + IDENTITY.inoHigh);
    return;
  }
  number.inoLow = numbers.low;
  number.inoHigh = numbers.high;
  if (nodes.withIdentity(number) === 0) return;
  do number.inoLow = mix(number.inoLow + 1); while (number.inoLow === 0 || nodes.withIdentity(number) !== 0);
  numbers.low = number.inoLow;
  if (node !== 0) pin(c, node);
}

/** For a directory that is about to leave the path whose number is in `c.numbers`. */
export function keepNumber(c: Context, node: number): void {
  settleNumber(c, node);
  if ((c.nodes.get(node, NODE.kind) & PINNED) === 0) pin(c, node);
}

function pin(c: Context, node: number): void {
  number.inoLow = c.numbers.low;
  number.inoHigh = c.numbers.high;
  c.nodes.index(node, number);
  c.nodes.flag(node, PINNED, true);
}
