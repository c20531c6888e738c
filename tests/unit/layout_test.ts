import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { describe, it } from "@std/testing/bdd";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));

/** A file may import from its own layer and from those after it. */
const LAYERS = [
  "main.ts",
  "src/cli/",
  "src/tools/",
  "src/daemon/",
  "src/fuse/",
  "src/union/",
  "src/errors/",
  "src/policies/",
  "src/cache/",
  "src/branches/",
  "src/config/",
  "ffi/",
];

const layerOf = (file: string) => LAYERS.findIndex((layer) => file.startsWith(layer));
const read = (file: string) => Deno.readTextFileSync(join(ROOT, file));
const filesIn = (directory: string) =>
  readdirSync(join(ROOT, directory), { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith(".ts"))
    .map((name) => join(directory, name));
const sources = () => ["main.ts", ...filesIn("src"), ...filesIn("ffi")];

/** Imports of every form, for types alone too, that lead up the list or out of the product. */
function wrongImports(file: string, text: string) {
  return [...text.matchAll(/\b(?:from|import)\s*\(?\s*"(\.{1,2}\/[^"]+)"/g)]
    .map(([, specifier]) => join(dirname(file), specifier))
    .filter((target) => layerOf(target) < layerOf(file))
    .map((target) => `${file} imports ${target}`);
}

describe("the layout", () => {
  it("puts every source file in a layer", () => {
    assert.deepEqual(sources().filter((file) => layerOf(file) < 0), []);
  });

  it("has imports that point down only", () => {
    assert.deepEqual(sources().flatMap((file) => wrongImports(file, read(file))), []);
  });

  it("counts imports of every form", () => {
    const text = `
      import type { A } from "../fuse/a.ts";
      export * from "../cli/b.ts";
      import "../../tests/c.ts";
      type D = import("../daemon/d.ts").D;
      import { e } from "../policies/e.ts";
      import { f } from "./f.ts";`;
    assert.deepEqual(
      wrongImports("src/union/x.ts", text).map((line) => basename(line)),
      ["a.ts", "b.ts", "c.ts", "d.ts"],
    );
  });

  it("loads C libraries in ffi/ alone", () => {
    assert.deepEqual(sources().filter((file) => !file.startsWith("ffi/") && read(file).includes("Deno.dlopen(")), []);
  });

  it("names each file for its job, in snake case", () => {
    const misnamed = (file: string) => /[^a-z0-9_/.]|\b(utils?|helpers?|common)\b/.test(file);
    assert.deepEqual([...sources(), ...filesIn("scripts"), ...filesIn("tests")].filter(misnamed), []);
  });
});
