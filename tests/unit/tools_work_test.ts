/** The commands' decisions on real branches with nothing mounted, so that things can happen at a chosen moment. */
import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import * as fc from "fast-check";
import { defaultSettings } from "../../src/config/defaults.ts";
import { OUTCOMES_FILE } from "../../src/state/report.ts";
import { balance } from "../../src/tools/balance.ts";
import { dedup } from "../../src/tools/dedup.ts";
import { drain } from "../../src/tools/drain.ts";
import type { Switcher } from "../../src/move/jobs.ts";
import { preferring } from "../../src/tools/preference.ts";
import { Selection } from "../../src/tools/selection.ts";
import { type Reason, Work } from "../../src/tools/work.ts";
import { Staging } from "../../src/move/staging.ts";
import { switchFiles } from "../../src/move/switch.ts";
import { Pool, standAlone } from "../../src/union/pool.ts";
import { readTree, sh, withBranches } from "../support/mod.ts";

/** Executes `decide`, with `beforeSwitch` run each time that the daemon would be asked. Gives what was left and moved. */
async function execute(paths: string[], decide: (work: Work) => unknown, beforeSwitch = () => {}) {
  const branches = paths.map((path) => ({ path, mode: "RW" as const, minFreeSpace: 0 }));
  const pool = new Pool({ ...defaultSettings(), branches }, standAlone({ info() {}, warn() {} }));
  const switcher: Switcher = ({ branch, job }) => {
    beforeSwitch();
    const staging = Staging.visit(pool.branchAt(branch)!, job) as Staging;
    const outcomes = switchFiles(
      pool,
      staging,
      staging.journal()!,
      { objection: () => null, redirect() {} },
      false,
    );
    staging.write(OUTCOMES_FILE, JSON.stringify(outcomes));
    staging.close();
    return Promise.resolve();
  };
  const result = { left: {} as Record<string, Reason>, moved: [] as string[] };
  await new Work(pool, "execute", new Selection(pool.settings), {
    acted: ({ file }) => result.moved.push(file.name),
    left: (_, name, reason) => result.left[name] = reason,
    passedOver() {},
    advanced() {},
  }, switcher).run(decide);
  return result;
}

const drainFirst = (work: Work) => drain(work, work.pool.branches[0], work.pool.branches);
const trees = (paths: string[]) => paths.map((path) => readTree(path));

function once(action: () => void) {
  let done = false;
  return () => {
    if (!done) action();
    done = true;
  };
}

describe("between the copy and the switch", () => {
  it("a file that is renamed is found again under its new name", () =>
    withBranches({ branches: [{ files: { "z/old": "data" } }, {}] }, async ({ branches: [a, b] }) => {
      const { left } = await execute([a, b], drainFirst, once(() => Deno.renameSync(`${a}/z/old`, `${a}/new`)));
      assert.deepEqual([left, trees([a, b])], [{}, [{}, { new: "data", "z/": "" }]]);
    }));

  it("a file that appears at the target is not overwritten", () =>
    withBranches({ branches: [{ files: { f: "ours" } }, {}] }, async ({ branches: [a, b] }) => {
      const { left } = await execute([a, b], drainFirst, once(() => Deno.writeTextFileSync(`${b}/f`, "else")));
      assert.deepEqual([left, trees([a, b])], [{ "/f": "exists" }, [{ f: "ours" }, { f: "else" }]]);
    }));

  it("a copy whose twin is rewritten, to the same size and mtime, is not removed", () =>
    withBranches({ branches: [{ files: { f: "same" } }, { files: { f: "same" } }] }, async ({ branches: [a, b] }) => {
      Deno.utimeSync(`${a}/f`, 1, 1);
      const { left } = await execute([a, b], (work) => dedup(work, { under: "", keep: preferring("shown") }), () => {
        Deno.writeTextFileSync(`${a}/f`, "else");
        Deno.utimeSync(`${a}/f`, 1, 1);
      });
      assert.deepEqual([left, trees([a, b])], [{ "/f": "changed" }, [{ f: "else" }, { f: "same" }]]);
    }));

  it("a run that ends with the file on both branches is finished by the next", () =>
    withBranches({ branches: [{ files: { f: "data" } }, {}] }, async ({ branches: [a, b] }) => {
      await assert.rejects(execute([a, b], drainFirst, () => assert.fail("the daemon is gone")), /gone/);
      await sh("mv .mergerfs.moves/*/0 f", { cwd: b });
      await execute([a, b], () => {});
      assert.deepEqual(trees([a, b]), [{}, { f: "data" }]);
    }));

  it("if either of such a run's two files has been written since, the other goes, so that it hides nothing", async () => {
    for (const [written, expected] of [[0, [{ f: "data+" }, {}]], [1, [{}, { f: "data+" }]]] as const) {
      await withBranches({ branches: [{ files: { f: "data" } }, {}] }, async ({ branches }) => {
        await assert.rejects(execute(branches, drainFirst, () => assert.fail("the daemon is gone")), /gone/);
        await sh("mv .mergerfs.moves/*/0 f", { cwd: branches[1] });
        Deno.writeTextFileSync(`${branches[written]}/f`, "+", { append: true });
        await execute(branches, () => {});
        assert.deepEqual(trees(branches), expected);
      });
    }
  });
});

describe("balance, on any files and disks", () => {
  const disk = fc.record({
    mebibytes: fc.integer({ min: 8, max: 24 }),
    pages: fc.array(fc.oneof(fc.integer({ min: 1, max: 12 }), fc.integer({ min: 1, max: 150 })), {
      maxLength: 12,
      size: "max",
    }),
  });

  it("loses nothing, and leaves nothing for a second run", () =>
    fc.assert(
      fc.asyncProperty(fc.array(disk, { minLength: 2, maxLength: 4 }), (disks) => {
        const branches = disks.map(({ mebibytes, pages }, d) => ({
          size: `${mebibytes}M`,
          files: Object.fromEntries(pages.map((count, i) => [`${i % 3}/${d}.${i}`, "x".repeat(count * 4096)])),
        }));
        return withBranches({ branches }, async ({ branches: paths }) => {
          const files = () =>
            trees(paths).flatMap(Object.entries).filter(([, text]) => text).map(([name, text]) => name + text.length)
              .sort();
          const before = files();
          await execute(paths, (work) => balance(work, "", 0.02));
          assert.deepEqual(files(), before);
          assert.deepEqual(await execute(paths, (work) => balance(work, "", 0.02)), { left: {}, moved: [] });
        });
      }),
      { numRuns: 15 },
    ));
});
