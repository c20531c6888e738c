import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { eventually, type Pool, sys, withPool } from "../support/mod.ts";

const { O_RDONLY, O_RDWR, O_WRONLY } = sys;
const status = (pool: Pool) => JSON.parse(pool.get("status"));
const requests = (pool: Pool): number => status(pool).workers.reduce((sum: number, count: number) => sum + count);
const branches = [{ fs: "ext4", size: "16M", files: { f: "abc" } } as const];

/** Whether 200 reads or writes through a new descriptor go past the daemon. */
async function passesThrough(pool: Pool, flags: number): Promise<boolean> {
  const served = sys.withOpen(pool.path("f"), flags, (fd) => {
    const before = requests(pool);
    for (let i = 0; i < 200; i++) {
      if (flags === O_RDONLY) assert.equal(sys.preadText(fd), "abc");
      else assert.equal(sys.pwrite(fd, "abc", 0), 3);
    }
    return requests(pool) - before;
  });
  await eventually(() => assert.deepEqual([status(pool).handles, status(pool).passthroughFiles], [0, 0]));
  return served < 100;
}

describe("passthrough.io", () => {
  const MODES = { auto: [true, false], off: [false, false], wo: [false, true], rw: [true, true] };
  for (const [mode, [reads, writes]] of Object.entries(MODES)) {
    it(`${mode} leaves reads to the ${reads ? "kernel" : "daemon"}, and writes to the ${writes ? "kernel" : "daemon"}`, () =>
      withPool({ branches, options: `passthrough.io=${mode}` }, async (pool) => {
        assert.deepEqual([await passesThrough(pool, O_RDONLY), await passesThrough(pool, O_WRONLY)], [reads, writes]);
      }));
  }

  it("keeps readers, writers and mappings of one file in step, whichever opens first", () =>
    withPool({ branches }, async (pool) => {
      for (const order of [[O_RDONLY, O_RDWR], [O_RDWR, O_RDONLY]]) {
        Deno.writeTextFileSync(pool.path("f"), "abc");
        await eventually(() => assert.equal(status(pool).handles, 0));
        const fds = order.map((flags) => sys.open(pool.path("f"), flags));
        const [reader, writer] = order[0] === O_RDONLY ? fds : fds.toReversed();
        assert.equal(status(pool).passthroughFiles, Number(order[0] === O_RDONLY));
        const [seen, written] = [sys.mmap(reader, 4, { writable: false }), sys.mmap(writer, 4)];
        assert.equal(seen.bytes[0], 97);
        sys.pwrite(writer, "Abcd", 0);
        assert.deepEqual([sys.preadText(reader), seen.bytes[0], sys.stat(reader).size], ["Abcd", 65, 4]);
        written.bytes[1] = 66;
        assert.deepEqual([sys.preadText(reader), sys.preadText(writer), seen.bytes[1]], ["ABcd", "ABcd", 66]);
        for (const map of [seen, written]) map.unmap();
        fds.forEach((fd) => sys.close(fd));
        assert.equal(Deno.readTextFileSync(pool.branch(0, "f")), "ABcd");
      }
    }));

  it("serves a file itself where the kernel cannot, as on a stacked branch", () =>
    withPool({ branches: [{ files: { "lower/f": "abc", "upper/": "", "work/": "", "top/": "" } }] }, async (pool) => {
      await pool.sh('cd "$B0"; mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work overlay top');
      pool.set("branches", pool.branch(0, "top"));
      assert.equal(await passesThrough(pool, O_RDONLY), false);
    }));
});
