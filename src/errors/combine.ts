/** One result from the results on several branches, which are in the order of the branches. */
import { failed, type Status } from "../../ffi/errno.ts";

/** For removing a name: a copy that stays is an error, since the name is still there. */
export function firstError(results: readonly Status[]): Status {
  for (const result of results) if (failed(result)) return result;
  return 0;
}

/** For making a name: one copy is enough. */
export function anySuccess(results: readonly Status[]): Status {
  for (const result of results) if (!failed(result)) return 0;
  return firstError(results);
}

/**
 * For changing attributes: where the copies disagree, the one that the pool shows decides.
 * @param shown Its place among the results, or -1 if it was not acted on.
 */
export function shownResult(results: readonly Status[], shown: number): Status {
  const failure = anySuccess(results);
  if (failed(failure)) return failure;
  return shown < 0 ? 0 : results[shown];
}
