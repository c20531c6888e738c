/** Ends the work on a request that was given to another worker while this one was stuck in a branch. */
export class Revoked extends Error {}

/** Ends the work on a request that is to wait for a slow branch without a worker. */
export class Deferred extends Error {}
