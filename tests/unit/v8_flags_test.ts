import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { V8_FLAGS } from "../../scripts/build/executable.ts";
import { run } from "../support/programs.ts";

/** Makes garbage as a worker does, with no turn of the event loop, and prints the KiB that stay after warming up. */
const CHURN = String.raw`
  const resident = () => Number(/RssAnon:\s*(\d+)/.exec(Deno.readTextFileSync("/proc/self/status"))[1]);
  function churn() {
    for (let i = 0; i < 1e6; i++) globalThis.last = new Array(1000);
    return resident();
  }
  const [, warm, , , , end] = Array.from({ length: 6 }, churn);
  console.log(JSON.stringify({ kept: end - warm }));`;

describe("V8's flags", () => {
  it("keep memory level in a thread that collects garbage and never returns to its event loop", async () => {
    const args = ["eval", "--no-config", `--v8-flags=${V8_FLAGS.join(",")}`, CHURN];
    const { stdout, stderr } = await run([Deno.execPath(), ...args]);
    assert.equal(stderr, "");
    const { kept } = JSON.parse(stdout);
    assert.ok(kept < 1024, `${kept} KiB are kept`);
  });
});
