import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { makeFaulty } from "../support/faulty_branch.ts";
import { mergerfs, type Pool, withBranches } from "../support/mod.ts";

const UPHEAVALS = {
  "a crash": (pool: Pool) => Deno.kill(pool.pid, "SIGKILL"),
  "an upgrade": async (pool: Pool) => assert.equal((await mergerfs(["upgrade", pool.root])).code, 0),
};

describe("with a write stuck in a hung branch", () => {
  for (const [name, upheaval] of Object.entries(UPHEAVALS)) {
    it(`the other branches serve after ${name}, and the write lands once`, () =>
      withBranches({ branches: [{ files: { well: "well" } }, { files: { log: "first " } }] }, async (pool) => {
        const disk = await makeFaulty(pool.branch(1));
        await pool.mount();
        const before = pool.pid;
        disk.hang("write");
        const appending = pool.sh("printf second >> log");
        await disk.untilStuck();

        await upheaval(pool);
        assert.equal(await pool.sh("printf ' still' >> well; cat well"), "well still");
        assert.notEqual(pool.pid, before);

        disk.recover();
        await appending;
        assert.equal(Deno.readTextFileSync(`${disk.store}/log`), "first second");
      }));
  }
});
