import { after, before } from "@std/testing/bdd";
import { type Pool, type PoolSpec, withPool } from "./pool.ts";

/**
 * Mounts one pool for all the tests of the enclosing `describe`, which saves each the cost of a mount. The result runs
 * a test's body. The tests must keep to names of their own, and set the options that they depend on.
 */
export function sharedPool(spec: PoolSpec): (body: (pool: Pool) => unknown) => Promise<void> {
  const mounted = Promise.withResolvers<Pool>();
  const finished = Promise.withResolvers<void>();
  let ended: Promise<void>;
  before(() => {
    ended = withPool({ seconds: 150, ...spec }, (pool) => {
      mounted.resolve(pool);
      return finished.promise;
    });
    ended.catch(mounted.reject);
  });
  after(() => {
    finished.resolve();
    return ended;
  });
  return async (body) => {
    const pool = await mounted.promise;
    const logged = pool.log().length;
    try {
      await body(pool);
    } catch (error) {
      const log = pool.log().slice(logged);
      if (log) console.log(`The daemon's log:\n${log}`);
      throw error;
    }
  };
}
