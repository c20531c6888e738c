import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import type { Flag } from "../../src/cli/command.ts";
import { parseFlags } from "../../src/cli/flags.ts";

const FLAGS: Flag[] = [
  { name: "options", short: "o", value: "OPTIONS", help: "" },
  { name: "force", short: "f", help: "" },
  { name: "no-mtab", short: "n", help: "" },
  { name: "keep", value: "WHICH", choices: ["newest", "oldest"], help: "" },
];
const parse = (...args: string[]) => parseFlags(FLAGS, args);

describe("flags", () => {
  it("may be repeated, joined, bundled, and stand anywhere", () => {
    const parsed = parse("-oa=1", "x", "-nfo", "b", "y", "--options=c", "--options", "-d");
    assert.deepEqual(parsed.values("options"), ["a=1", "b", "c", "-d"]);
    assert.deepEqual(parsed.operands, ["x", "y"]);
    assert.deepEqual(["force", "no-mtab", "keep"].map(parsed.has), [true, true, false]);
    assert.equal(parsed.value("options"), "-d");
  });

  it("leave operands as they were typed", () => {
    assert.deepEqual(parse("-f", "true", "007", "1e3", "-", "--", "-f").operands, ["true", "007", "1e3", "-", "-f"]);
  });

  it("keep a name that begins with no-, and any value as it was typed", () => {
    assert.equal(parse("--no-mtab").has("no-mtab"), true);
    const values = ["", "true", "007", "a=b", "a\nb", "--no-mtab", ":"];
    assert.deepEqual(parse(...values.flatMap((value) => ["-o", value])).values("options"), values);
  });

  it("are refused with the reason", () => {
    assert.throws(() => parse("--forse"), { name: "UsageError", message: /"--forse" \(did you mean "--force"/ });
    assert.throws(() => parse("-fx"), /unknown flag "-x"/);
    assert.throws(() => parse("-o"), /-o needs a value/);
    assert.throws(() => parse("--force=no"), /takes no value/);
    assert.throws(() => parse("--keep=newst"), /did you mean "newest"/);
  });
});
