import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { allocate, decodeName, encodeName } from "../../ffi/bytes.ts";
import { O_APPEND, O_RDWR } from "../../ffi/constants.ts";
import { Errno } from "../../ffi/errno.ts";
import { defaultSettings } from "../../src/config/defaults.ts";
import { NO_NODE, ROOT_NODE } from "../../src/state/ids.ts";
import { SharedState } from "../../src/state/shared_state.ts";
import { Filesystem } from "../../src/vfs/filesystem.ts";
import { getattr } from "../../src/vfs/getattr.ts";
import { lookup } from "../../src/vfs/lookup.ts";
import { create, open, undoCreate } from "../../src/vfs/open.ts";
import { read } from "../../src/vfs/read.ts";
import { unlink } from "../../src/vfs/remove.ts";
import { write } from "../../src/vfs/write.ts";
import { readTree, scratchDirectory, type Tree, writeTree } from "../support/mod.ts";

/** A pool over plain directories, with nothing mounted and no kernel. */
function unmounted(...trees: Tree[]) {
  const paths = trees.map(() => scratchDirectory());
  paths.forEach((path, index) => writeTree(path, trees[index]));
  const branches = paths.map((path) => ({ path, mode: "RW", minFreeSpace: 0 }));
  const { state } = SharedState.create({ ...defaultSettings(), branches }, true);
  const held: string[] = [];
  const worker = state.forWorker(0, { hold: (label) => held.push(label), drop() {} });
  const fs = new Filesystem(state, worker, { invalidate() {} }, { info() {}, warn() {} });
  return {
    fs,
    paths,
    held,
    name: (text: string) => worker.newName().set(encodeName(`${text}\0`), 0, text.length),
    /** Ends a request, as the dispatcher does. */
    answered<T>(result: T): T {
      fs.request.finish(0);
      fs.pool.opened.closeFrom(0);
      fs.request.clear();
      return result;
    },
  };
}

describe("an operation, called with nothing mounted", () => {
  it("unlinks every copy, and an open file lives on", () => {
    const { fs, paths, held, name, answered } = unmounted({ f: "first" }, { f: "second" });
    const { node } = answered(lookup(fs, ROOT_NODE, name("f")));
    const { handle } = answered(open(fs, node, { flags: O_RDWR }));
    assert.equal(unlink(fs, ROOT_NODE, name("f")), 0);
    assert.equal(fs.request.applied, 1);
    answered(0);

    assert.deepEqual(paths.map((path) => readTree(path)), [{}, {}]);
    assert.equal(answered(lookup(fs, ROOT_NODE, name("f"))), Errno.ENOENT);
    assert.equal(held.length, 1);
    assert.equal(answered(getattr(fs, node)).stat.nlink, 0);
    const into = allocate(16);
    const length = answered(read(fs, { node, handle, offset: 0n, size: into.length, flags: 0 }, into));
    assert.equal(decodeName(into.subarray(0, length)), "first");
  });

  it("takes back the handle and the node of a create that was never answered", () => {
    const { fs, name } = unmounted({});
    const before = [fs.nodes.count, fs.handles.count];
    create(fs, { parent: ROOT_NODE, name: name("f"), flags: O_RDWR, mode: 0o644, umask: 0 });
    assert.notEqual(fs.nodes.child(ROOT_NODE, name("f")), NO_NODE);
    undoCreate(fs);
    assert.deepEqual([fs.nodes.count, fs.handles.count], before);
  });

  for (
    const [when, before, after, whole] of [
      ["had arrived", "pool\n", "", "pool\n"],
      ["had arrived in part", "po", "", "pool\n"],
      ["had not arrived", "", "", "pool\n"],
      ["had not arrived, and another program's has", "", "disk\n", "disk\npool\n"],
      ["had arrived after another program's", "disk\npool\n", "", "disk\npool\n"],
      ["had arrived before another program's", "pool\n", "disk\n", "pool\ndisk\n"],
    ]
  ) {
    it(`appends once in a replay, if the first attempt ${when}`, () => {
      const { fs, paths, name, answered } = unmounted({ log: "" });
      const { node } = answered(lookup(fs, ROOT_NODE, name("log")));
      const { handle } = answered(open(fs, node, { flags: O_RDWR | O_APPEND }));
      fs.request.noteSeen(0);
      Deno.writeTextFileSync(`${paths[0]}/log`, before + after);
      const data = encodeName("pool\n");
      assert.equal(write(fs, { node, handle, offset: 0n, data, size: data.length, flags: O_APPEND }), data.length);
      assert.equal(readTree(paths[0]).log, whole);
    });
  }
});
