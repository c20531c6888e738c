/**
 * Keeps a directory's inode number through a rename, as POSIX asks, though `hybrid-hash` makes it from the path.
 *
 * A directory is pinned to its number for as long as the kernel holds it. One that comes to have its old path
 * meanwhile gets the next free number, since programs take two directories with one number for the same.
 * All of it needs the lock, and works on the number that is in `c.numbers`.
 */
import { mix } from "../../ffi/bytes.ts";
import type { Context } from "./context.ts";
import { IDENTITY, NODE } from "./state/node_record.ts";

/** Its device is the tag of the `inodecalc`, so that a change of that ends every pin. */
const number = { dev: 0, inoLow: 0, inoHigh: 0, birth: 0 };

/** Whether `inodecalc` is one of the two that pin. */
export function pinsNumbers({ numbers }: Context): boolean {
  return numbers.usesPath(true) && !numbers.filesByPath;
}

/** Turns the number of a directory's path into the one that it shows. `node` is 0 if the kernel does not hold it. */
export function settleNumber(c: Context, node: number): void {
  if (node !== 0 && recallNumber(c, node)) return;
  setNumber(c);
  while (number.inoLow === 0 || c.nodes.withIdentity(number) !== 0) number.inoLow = mix(number.inoLow + 1);
  c.numbers.low = number.inoLow;
  if (node !== 0) c.nodes.index(node, number);
}

/** Puts a directory's pinned number in `c.numbers`, if it has one. */
export function recallNumber(c: Context, node: number): boolean {
  const { nodes, numbers } = c;
  if (nodes.get(node, NODE.identity + IDENTITY.dev) !== c.numbers.tag) return false;
  numbers.low = nodes.get(node, NODE.identity + IDENTITY.inoLow);
  numbers.high = nodes.get(node, NODE.identity + IDENTITY.inoHigh);
  return true;
}

/** For a directory that is removed: it goes on showing its number, and a new one may have it too. */
export function retireNumber(c: Context, node: number): void {
  recallNumber(c, node);
  setNumber(c);
  c.nodes.index(node, number);
  c.nodes.unindex(node);
}

function setNumber(c: Context): void {
  number.dev = c.numbers.tag;
  number.inoLow = c.numbers.low;
  number.inoHigh = c.numbers.high;
}
