/**
 * Keeps a directory's inode number through a rename, as POSIX asks, though `hybrid-hash` makes it from the path.
 *
 * A directory is pinned to its number for as long as the kernel holds it. One that comes to have its old path
 * meanwhile gets the next free number, since programs take two directories with one number for the same.
 * All of it needs the lock.
 */
import { mix } from "../../../ffi/bytes.ts";
import type { ShownNumber } from "../ids.ts";
import { IDENTITY, NODE } from "./node_record.ts";
import type { Nodes } from "./nodes.ts";

const identity = { dev: 0, inoLow: 0, inoHigh: 0, birth: 0 };

/** Turns the number of a directory's path into the one that it shows. `node` is 0 if the kernel does not hold it. */
export function pinNumber(nodes: Nodes, node: number, number: ShownNumber): void {
  if (node !== 0 && recallNumber(nodes, node, number)) return;
  setIdentity(number);
  while (identity.inoLow === 0 || nodes.withIdentity(identity) !== 0) identity.inoLow = mix(identity.inoLow + 1);
  number.low = identity.inoLow;
  if (node !== 0) nodes.index(node, identity);
}

/** Puts a directory's pinned number in `number`, if it has one. */
export function recallNumber(nodes: Nodes, node: number, number: ShownNumber): boolean {
  if (nodes.get(node, NODE.identity + IDENTITY.dev) !== number.tag) return false;
  number.low = nodes.get(node, NODE.identity + IDENTITY.inoLow);
  number.high = nodes.get(node, NODE.identity + IDENTITY.inoHigh);
  return true;
}

/** For a directory that is removed: it goes on showing its number, and a new one may have it too. */
export function retireNumber(nodes: Nodes, node: number, number: ShownNumber): void {
  recallNumber(nodes, node, number);
  setIdentity(number);
  nodes.index(node, identity);
  nodes.unindex(node);
}

function setIdentity({ tag, low, high }: ShownNumber): void {
  identity.dev = tag;
  identity.inoLow = low;
  identity.inoHigh = high;
}
