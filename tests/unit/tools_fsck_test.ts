/** fsck on real branches with nothing mounted, so that its clock can be put forward. */
import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { defaultSettings } from "../../src/config/defaults.ts";
import { fsck } from "../../src/tools/fsck.ts";
import { Selection } from "../../src/tools/selection.ts";
import { Pool, standAlone } from "../../src/union/pool.ts";
import { readTree, withBranches } from "../support/mod.ts";

const HOUR = 3_600_000;
const ASIDE = ".mergerfs.aside1.0000000";

async function repair(paths: string[], millisecondsLater: number) {
  const branches = paths.map((path) => ({ path, mode: "RW" as const, minFreeSpace: 0 }));
  const pool = new Pool({ ...defaultSettings(), branches }, standAlone({ info() {}, warn() {} }));
  const { now } = Date;
  Date.now = () => now() + millisecondsLater;
  await fsck(pool, {
    under: "",
    selection: new Selection(pool.settings),
    compare: false,
    sameSizeOnly: false,
    execute: true,
    switcher: () => assert.fail("there is no move to finish"),
    found() {},
    passedOver() {},
    notCompared() {},
    advanced() {},
  }).finally(() => Date.now = now);
}

describe("files that were set aside", () => {
  const files = {
    [`${ASIDE}1.only`]: "1",
    [`${ASIDE}2.same`]: "2",
    [`${ASIDE}3.other`]: "old",
    [`${ASIDE}4/long`]: "4",
  };

  it("are left while they may be in use, and later settled without losing any", () =>
    withBranches({ branches: [{ files }, { files: { same: "2", other: "new" } }] }, async ({ branches }) => {
      await repair(branches, 0);
      assert.deepEqual(readTree(branches[0]), files);
      await repair(branches, HOUR);
      assert.deepEqual(readTree(branches[0]), { only: "1", "other.recovered-3": "old", long: "4" });
    }));
});
