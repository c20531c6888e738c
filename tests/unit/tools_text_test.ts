/** How the upkeep commands write names and figures, and read patterns. */
import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import * as fc from "fast-check";
import { decodeName } from "../../ffi/bytes.ts";
import { progressLine } from "../../src/cli/tools/progress.ts";
import { duration, json, printable, shellWord, size } from "../../src/cli/tools/text.ts";
import { type Criteria, Selection } from "../../src/tools/selection.ts";
import { sh } from "../support/programs.ts";

describe("a name in the output", () => {
  it("has its controls and stray bytes spelled out, and its letters kept", () => {
    assert.equal(printable("é\n\x1b[2J\\\udcff\u202e"), "é\\x0a\\x1b[2J\\\\\\xff\\xe2\\x80\\xae");
  });

  it("is read back by bash, whatever its bytes", async () => {
    const names = await fc.sample(fc.uint8Array({ min: 1, minLength: 1, maxLength: 12 }), { numRuns: 200 });
    const script = names.map((bytes) => `printf '%s\\0' ${shellWord(decodeName(bytes))}`).join("\n");
    const hex = await sh(`{ ${script}\n} | od -An -v -tx1 | tr -d ' \\n'`);
    assert.equal(hex, names.map((bytes) => `${bytes.toHex()}00`).join(""));
  });

  it("survives JSON, with nothing in it that a terminal acts on", () => {
    const name = "a\udc80\x9b\x1b\u202e";
    assert.equal(JSON.parse(json(name)), name);
    assert.match(json(name), /^[ -~]+$/);
  });
});

describe("figures", () => {
  it("have at most three digits", () => {
    assert.deepEqual([0, 999, 1000, 10 * 1024 - 1, 1024 ** 3, 3.64 * 1024 ** 4].map(size), [
      "0B",
      "999B",
      "1.0K",
      "10K",
      "1.0G",
      "3.6T",
    ]);
    assert.deepEqual([0, 59.6, 185, 7800, 90000].map(duration), ["0s", "1m00s", "3m05s", "2h10m", "1d01h"]);
  });

  it("give the rate and the time left", () => {
    const line = progressLine({ files: 1, bytes: 2 ** 30 }, { files: 4, bytes: 2 ** 32 }, 10, true);
    assert.equal(line, "[######------------------] 25% 1.0G of 4.0G, 102M/s, 30s left");
  });
});

describe("--include and --exclude", () => {
  const NAMES = ["/a.mkv", "/tv/b.mkv", "/tv/b.nfo", "/old/tv/c.mkv"];
  const selection = (criteria: Criteria) =>
    new Selection({ mountpoint: "/pool", branches: [{ path: "/d1", mode: "RW", minFreeSpace: null }] }, criteria);
  const taken = (criteria: Criteria) => NAMES.filter((name) => selection(criteria).takes([name], 1, [{ path: "/d1" }]));

  it("match a name at any depth, and cover a directory's tree", () => {
    assert.deepEqual(taken({ include: [["*.nfo", "a.{mkv,avi}"]] }), ["/a.mkv", "/tv/b.nfo"]);
    assert.deepEqual(taken({ exclude: ["tv/"] }), ["/a.mkv"]);
    assert.deepEqual(taken({ include: [["*.mkv"]], exclude: ["old"] }), ["/a.mkv", "/tv/b.mkv"]);
  });

  it("match a path from the pool's root, its mount point or a branch", () => {
    for (const pattern of ["/tv", "tv/*", "/pool/tv", "/d1/tv/*"]) {
      assert.deepEqual(taken({ include: [[pattern]] }), ["/tv/b.mkv", "/tv/b.nfo"], pattern);
    }
  });

  it("take or leave hard links together", () => {
    assert.equal(selection({ include: [["/tv"]] }).takes(["/seed/x", "/tv/x"], 1, [{ path: "/d1" }]), true);
    assert.equal(selection({ exclude: ["/seed"] }).takes(["/tv/x", "/seed/x"], 1, [{ path: "/d1" }]), false);
  });
});
