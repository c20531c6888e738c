import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { python, readTree, sys, withPool } from "../support/mod.ts";

const DISK = { fs: "ext4", size: "32M", files: { log: "" } } as const;

describe("a program that writes to a file on its branch", () => {
  it("loses no append to a fallocate that fails in the pool", () =>
    withPool({ branches: [DISK] }, async (pool) => {
      const printed = await python(
        `
        import ctypes, threading
        libc, long = ctypes.CDLL(None), ctypes.c_long
        fd, direct = os.open("log", os.O_WRONLY), os.open(sys.argv[1], os.O_WRONLY | os.O_APPEND)
        # Just too much, so that it is not refused at sight.
        free = os.statvfs(sys.argv[1]).f_bfree * os.statvfs(sys.argv[1]).f_frsize
        def reserve():
            for turn in range(300): libc.fallocate(fd, 1, long(0), long(free << (turn % 2)))
        reserver, count = threading.Thread(target=reserve), 0
        reserver.start()
        while reserver.is_alive():
            try: count += os.write(direct, b"x")
            except OSError: pass
        print(count - os.stat(sys.argv[1]).st_size)`,
        { cwd: pool.root, args: [pool.branch(0, "log")] },
      );
      assert.equal(printed, "0");
    }));

  it("is not overwritten by an O_DIRECT append in the pool", () =>
    withPool({ branches: [DISK] }, async (pool) => {
      await python(
        `
        import mmap
        block = mmap.mmap(-1, 4096)
        block.write(b"p" * 4096)
        fd = os.open("log", os.O_WRONLY | os.O_APPEND | os.O_DIRECT)
        os.write(fd, block)
        with open(sys.argv[1], "ab") as direct: direct.write(b"d" * 4096)
        os.write(fd, block)`,
        { cwd: pool.root, args: [pool.branch(0, "log")] },
      );
      assert.equal(readTree(pool.branch(0)).log, [..."pdp"].map((letter) => letter.repeat(4096)).join(""));
    }));

  it("keeps its hidden copy through an ftruncate of the one that is open", () =>
    withPool({ branches: [{ files: { f: "shown" } }, { files: { f: "hidden" } }] }, async (pool) => {
      await python(`os.ftruncate(os.open("f", os.O_WRONLY), 1)`, { cwd: pool.root });
      assert.deepEqual(pool.branches.map((branch) => sys.stat(`${branch}/f`).size), [1, 6]);
    }));
});
