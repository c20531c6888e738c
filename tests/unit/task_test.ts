import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { ROOT } from "../../scripts/project.ts";
import { scratchDirectory } from "../support/environment.ts";
import { run, sh } from "../support/programs.ts";

/** Runs `deno task test` as a user who is not root, on a machine that has a shell and the given scripts. */
async function testOnBareMachine(scripts: Record<string, string>) {
  const bin = scratchDirectory();
  await sh('ln -s "$(command -v sh)" "$(command -v dirname)" "$1"', { args: [bin] });
  for (const [name, text] of Object.entries({ id: "echo 1000", ...scripts })) {
    Deno.writeTextFileSync(`${bin}/${name}`, `#!/bin/sh\n${text}\n`, { mode: 0o755 });
  }
  return run([Deno.execPath(), "task", "test", "tests/unit/bytes_test.ts"], { cwd: ROOT, env: { PATH: bin } });
}

describe("deno task test, where programs are missing", () => {
  it("installs them through sudo before it runs a test", async () => {
    const { code, stderr } = await testOnBareMachine({
      "apt-get": "exit 1",
      sudo: 'echo "sudo $*"; [ "$1" = apt-get ]',
    });
    assert.match(stderr, /^sudo env .*apt-get install .* fuse3 .* lintian/m);
    assert.equal(code, 1);
  });

  it("says what to run if it cannot install them", async () => {
    assert.match((await testOnBareMachine({ "apt-get": "exit 1" })).stderr, /as root: .*apt-get install fuse3 /);
    assert.match((await testOnBareMachine({})).stderr, /Install your system's equivalents of: fuse3 /);
  });
});
