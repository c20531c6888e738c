/** Deals with what a server that died had done of a rename or a removal, before the request is served again. */
import { Errno, type Failure } from "../../ffi/errno.ts";
import type { PoolPath } from "../branches/path.ts";
import { pointsIntoShelter } from "./exdev.ts";
import { examine } from "./locate.ts";
import type { Pool } from "./pool.ts";
import { type Progress, STEP, Transaction } from "./transaction.ts";

/** True if the operation is now whole on the branches, and false if it is now as though it had never begun. */
export function resume(pool: Pool, progress: Progress, from: PoolPath, to: PoolPath = from): boolean | Failure {
  const record = progress.recall();
  if (!record) return false;
  pool.forgetPaths();
  const transaction = Transaction.interrupted(pool, progress, from, to);
  // An operation that takes one call records only its branch.
  if (!transaction) return examine(pool, pool.branchById(record[0]), from) === Errno.ENOENT;
  const sheltering = transaction.steps.find(({ kind }) => kind === STEP.shelter);
  const isWhole = transaction.isCommitted || (!!sheltering && pointsIntoShelter(pool, from, to, sheltering.detail));
  if (isWhole) transaction.commit();
  const status = isWhole ? 0 : transaction.takeBack();
  pool.forgetPaths();
  return status || isWhole;
}
