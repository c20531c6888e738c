/** Why upkeep leaves a file when a branch is a filesystem that shows the files of others, in the user's words. */
export const DOUBTS = {
  "view": "the copy that would stay is in another pool, an overlay or a FUSE mount, and may be this very file; " +
    "if you know that they are two, remove this one on its branch",
  "inner copies": "its branch is a pool that has several copies of it, or does not say, and all would go; " +
    "run mergerfs dedup on that pool, or name its disks as branches",
} as const;
