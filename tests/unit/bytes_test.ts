import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import * as fc from "fast-check";
import { cString, decodeName } from "../../ffi/bytes.ts";

describe("names as C takes them", () => {
  it("have the bytes that they were read from, and keep them while others are made", () => {
    const ascii = fc.uint8Array({ min: 1, max: 0x7f, maxLength: 700, size: "max" });
    const names = fc.array(fc.oneof(ascii, fc.uint8Array({ min: 1 })), { minLength: 40, maxLength: 80 });
    fc.assert(fc.property(names, (all) => {
      const made = all.map((bytes) => cString(decodeName(bytes)));
      assert.deepEqual(made, all.map((bytes) => Uint8Array.of(...bytes, 0)));
    }));
  });
});
