/**
 * Learns which processes go on to `stat` what they list. Attributes in a listing save `du` a request for each name, and
 * would only slow `find` down.
 *
 * Each lookup by a process that lists earns it attributes for many entries. When it has spent them, it gets a listing
 * without, and shows whether it still wants them. No lock guards this: a lost update costs only a little speed.
 */
import type { Context } from "./context.ts";
import { LISTER_WORDS, LISTERS } from "./state/layout.ts";

const PID = 0;
const DIRECTORY_CREDIT = 1;
const FILE_CREDIT = 2;
const WORDS_EACH = 4;
const EARNED = 256;
const MOST = 1 << 20;

function placeOf(pid: number): number {
  return LISTERS + (pid * WORDS_EACH & (LISTER_WORDS - 1));
}

export function noteListing({ tables: { words }, pool: { caller } }: Context): void {
  const at = placeOf(caller.pid);
  if (words[at + PID] === caller.pid) return;
  words[at + PID] = caller.pid;
  words[at + DIRECTORY_CREDIT] = words[at + FILE_CREDIT] = 0;
}

export function noteLookup({ tables: { words }, pool: { caller } }: Context, isDirectory: boolean): void {
  const at = placeOf(caller.pid);
  const credit = at + (isDirectory ? DIRECTORY_CREDIT : FILE_CREDIT);
  if (words[at + PID] === caller.pid && words[credit] < MOST) words[credit] += EARNED;
}

/** Whether the caller is to get the attributes of one more entry. */
export function spendCredit({ tables: { words }, pool: { caller } }: Context, isDirectory: boolean): boolean {
  const credit = placeOf(caller.pid) + (isDirectory ? DIRECTORY_CREDIT : FILE_CREDIT);
  return words[credit] > 0 && words[credit]-- > 0;
}
