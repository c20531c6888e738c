/** One file under two paths of a pool, and branches that show the files of other filesystems. */
import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { bindMount, type Pool, type PoolSpec, readTree, sh, sys, unplug, withPool } from "../support/mod.ts";
import { command } from "../support/upkeep.ts";

const over = (list: (own: string) => string[], body: (pool: Pool) => unknown, options = "category.create=ff") =>
  withPool({ branches: 1, list: ([own]) => list(own), options }, body);

describe("a file that the pool shows under two paths", () => {
  const branches = [{ files: { "alias/": "" } }, { files: { "films/f": "only" } }];
  const link = ([a, b]: string[]) => sys.symlink(`${b}/films`, `${a}/link`);
  const shapes: Record<string, [string, PoolSpec]> = {
    "a bind mount": ["alias/f", { before: ([a, b]) => bindMount(`${b}/films`, `${a}/alias`) }],
    "a branch inside a branch": ["f", { list: ([, b]) => [`${b}/films`, b] }],
    "a followed symlink": ["link/f", { before: link, options: "follow-symlinks=directory" }],
  };
  for (const [shape, [other, spec]] of Object.entries(shapes)) {
    it(`is one file to cp and mv, through ${shape}`, () =>
      withPool({ branches, ...spec }, async (pool) => {
        const said = await pool.sh(`for tool in cp mv; do $tool ${other} films/f 2>&1 || true; done`);
        assert.equal(said.match(/are the same file/g)?.length, 2, said);
        assert.deepEqual(readTree(pool.branch(1)), { "films/f": "only" });
      }));
  }

  it("is not assumed of branches that only share a disk, whose numbers do not depend on each other", () =>
    withPool({ branches: [{ files: { "a/f": "", "b/g": "" } }], list: ([disk]) => [`${disk}/b`] }, async (pool) => {
      const number = () => pool.sh("stat --cached=never -c %i g");
      const alone = await number();
      pool.set("branches", `+<${pool.branch(0, "a")}`);
      assert.equal(await number(), alone);
    }));
});

describe("a branch that is a view of another", () => {
  it("loses no file to a save or to dedup, two pools deep", () =>
    withPool(
      { branches: [{ files: { doc: "old" } }] },
      (inner) =>
        over(() => [inner.root], (middle) =>
          over(() => [middle.root, inner.branch(0)], async (pool) => {
            await pool.sh("sed -i s/old/new/ doc");
            assert.match(await command(0, "dedup", pool.root, "-e"), /it is a pool that has some/);
            assert.deepEqual(readTree(inner.branch(0)), { doc: "new" });
          })),
    ));

  it("is not trusted to keep a copy, as an overlay", () =>
    withPool({
      branches: [{ files: { "up/": "", "work/": "", "view/": "" } }, { files: { f: "only" } }],
      before: ([cwd, lower]) =>
        sh(`mount -n -t overlay -o lowerdir=${lower},upperdir=up,workdir=work o "$PWD/view"`, { cwd }),
      list: ([a, lower]) => [`${a}/view`, lower],
    }, async (pool) => {
      assert.match(await command(1, "drain", pool.root, pool.branch(1), "-e"), /may be this very file/);
      assert.match(await command(1, "dedup", pool.root, "-e"), /may be this very file/);
      assert.deepEqual(readTree(pool.branch(1)), { f: "only" });
    }));
});

describe("a pool that is a branch", () => {
  const branches = [{ files: { twice: "one", log: "1", plain: "moves" } }, { files: { twice: "another" } }];

  it("gives up a file unless it has a hidden copy there, or a writer on its disk", () =>
    withPool({ branches }, (inner) =>
      over((own) => [inner.root, own], async (pool) => {
        using _writer = Deno.openSync(inner.branch(0, "log"), { append: true });
        const said = await command(1, "tier", pool.root, "--from", inner.root, "--below", "0", "-e");
        assert.match(said, /twice.*has several copies/);
        assert.deepEqual(readTree(pool.branch(0)), { plain: "moves" });
        assert.deepEqual([inner.where("twice"), inner.where("log"), inner.where("plain")], [[0, 1], [0], []]);
      })));

  it("is not made to show a stale copy by a move off a disk that both pools have", () =>
    withPool({ branches }, (inner) =>
      over((own) => [inner.root, inner.branch(0), own], async (pool) => {
        await command(1, "tier", pool.root, "--from", inner.branch(0), "--below", "0", "-e");
        assert.deepEqual([inner.where("twice"), pool.where("twice")], [[0, 1], []]);
      })));

  it("is not drained while one of its disks is not mounted", () =>
    withPool({ branches: [{}, { files: { f: "" } }] }, (inner) =>
      over((own) => [inner.root, own], async (pool) => {
        await unplug(inner.branch(1));
        assert.match(await command(1, "drain", pool.root, inner.root, "-e"), /not mounted/);
      })));
});
