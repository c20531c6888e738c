/**
 * The harness for tests that mount. Run them with `scripts/task test [PATH or TEXT]`, which gives each file private
 * mount and PID namespaces, a tmpfs as `TMPDIR`, and a /dev/fuse that every user can open.
 *
 * ```ts
 * import assert from "node:assert/strict";
 * import { describe, it } from "@std/testing/bdd";
 * import { assertErrno, sh, sys, withPool } from "../support/mod.ts";
 *
 * describe("mfs", () => {
 *   it("creates on the branch with the most free space", () =>
 *     withPool({ branches: [{ size: "8M" }, { size: "64M" }], options: "category.create=mfs" }, async (pool) => {
 *       await sh("echo x > f", { cwd: pool.root });
 *       assert.deepEqual(pool.where("f"), [1]);
 *       assertErrno("ENODATA", () => sys.getxattr(pool.path("f"), "user.missing"));
 *     }));
 * });
 * ```
 *
 * Import fast-check as `import * as fc from "fast-check"`.
 *
 * @module
 */
export { bindMount, cutPower, reboot, setAppendOnly, setReadOnly, syncDisks, unplug, whileFrozen } from "./disks.ts";
export { assertErrno } from "./errno.ts";
export { EXECUTABLE, scratchDirectory } from "./environment.ts";
export { eventually } from "./eventually.ts";
export { type Filesystem, mountFilesystem, unmount } from "./filesystems.ts";
export { findMounts, type Mount } from "./mounts.ts";
export { type BranchSpec, Pool, type PoolSpec, withBranches, withPool } from "./pool.ts";
export { mergerfs, python, run, type RunOptions, type RunResult, sh, type User } from "./programs.ts";
export { itUnless } from "./skip.ts";
export * as sys from "./syscalls.ts";
export { withDisposableSystem } from "./system.ts";
export { readTree, type Tree, writeTree } from "./tree.ts";
