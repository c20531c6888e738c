import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { EBADF } from "../../ffi/errno.ts";
import { scratchDirectory } from "../support/environment.ts";
import { succeed } from "../support/programs.ts";

const FFI = new URL("../../ffi/", import.meta.url);

/** Each call fails often enough to go through all of V8's tiers, which it changes between on this very thread. */
const FAILING_CALLS = `
  import { close, flock, unlinkAt } from "${FFI}files.ts";
  import { fsync, read, seek } from "${FFI}io.ts";
  import { cString } from "${FFI}bytes.ts";
  const name = cString("name");
  const calls = [
    () => close(-1), () => flock(-1, 1), () => unlinkAt(-1, name),
    () => fsync(-1), () => read(-1, name, 1), () => Number(seek(-1, 0n, 0)),
  ];
  const seen = new Set();
  for (const call of calls) for (let i = 0; i < 30000; i++) seen.add(call());
  console.log(JSON.stringify([...seen]));`;

describe("a failed system call", () => {
  it("gives its own errno, though the runtime makes calls of its own on the same thread", async () => {
    const library = `${scratchDirectory()}/noisy_futex.so`;
    await succeed(["gcc", "-shared", "-fPIC", "-o", library, `${import.meta.dirname}/../support/noisy_futex.c`]);
    for (let round = 0; round < 5; round++) {
      const seen = await succeed([Deno.execPath(), "eval", FAILING_CALLS], { env: { LD_PRELOAD: library } });
      assert.deepEqual(JSON.parse(seen), [-EBADF]);
    }
  });
});
