/** Whatever is typed, a parser gives a value or a clear error. `MERGERFS_FUZZ_RUNS` and `_SEED` make a longer run. */

import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import * as fc from "fast-check";
import { editBranches } from "../../src/branches/edit.ts";
import { escapeGlob, matchesGlob } from "../../src/branches/glob.ts";
import { formatBranches, parseBranches } from "../../src/config/branch_list.ts";
import { defaultSettings } from "../../src/config/defaults.ts";
import { ConfigError } from "../../src/config/error.ts";
import { parseIni } from "../../src/config/ini.ts";
import { loadConfiguration } from "../../src/config/load.ts";
import { parseOptionString } from "../../src/config/option_string.ts";
import { changeSetting, readSetting } from "../../src/config/runtime.ts";
import type { BranchSpec, Settings } from "../../src/config/settings.ts";
import { formatSize, parseSize } from "../../src/config/size.ts";
import { CONFIG_OPTION, OPTION_GROUPS } from "../../src/config/table.ts";
import { decodeText, LARGEST_FILE } from "../../src/config/text_file.ts";
import { parseToml } from "../../src/config/toml.ts";

const RUN = {
  seed: Number(Deno.env.get("MERGERFS_FUZZ_SEED") ?? 1),
  numRuns: Number(Deno.env.get("MERGERFS_FUZZ_RUNS") ?? 500),
};

// `config` is left out so that no random path is opened.
const OPTIONS = OPTION_GROUPS.flatMap(({ options }) => options).filter((option) => option !== CONFIG_OPTION);

const fragment = fc.oneof(
  fc.constantFrom(..."=,:\\\"'#;[]{}*?|/.-+<> \t\n\0", "RW", "NC", "1G", "0", "-0", "true", "1e400", "__proto__"),
  fc.constantFrom(...OPTIONS.map(({ name }) => name)),
  fc.string({ unit: "binary", maxLength: 4 }),
  fc.bigInt({ min: -(2n ** 65n), max: 2n ** 65n }).map(String),
);
const noise = fc.array(fragment, { maxLength: 8 }).map((parts) => parts.join(""));

/** An option with a value that has a fair chance of being right. */
const assignment = fc.constantFrom(...OPTIONS).chain(({ name, value }) =>
  fc.tuple(
    fc.constant(name),
    fc.oneof(fc.constantFrom("1", "2.5", "8K", "/a", ...value.choices ?? []), fc.nat(9999).map(String), noise),
  )
);
const lines = (written: (name: string, value: string) => string, separator: string) =>
  fc.array(fc.oneof({ weight: 4, arbitrary: assignment.map((pair) => written(...pair)) }, noise), { maxLength: 3 })
    .map((parts) => parts.join(separator));

/** What `work` gives, or undefined if it refuses in the proper way. */
async function outcome<T>(work: () => T | Promise<T>): Promise<T | undefined> {
  try {
    return await work();
  } catch (error) {
    assert.ok(error instanceof ConfigError, error as Error);
    assert.match(error.message, /^[^\n\0]{10,}$/);
    return undefined;
  }
}

/** The workers get their settings as JSON, so nothing may be lost in it: no NaN, no -0, no undefined. */
function assertWhole(settings: Settings | undefined): void {
  if (!settings) return;
  assert.deepEqual(JSON.parse(JSON.stringify(settings)), settings);
  assert.deepEqual(Object.keys(settings), Object.keys(defaultSettings()));
}

const settingsFrom = (read: () => ReturnType<typeof parseIni>) =>
  outcome(async () => (await loadConfiguration(read())).settings);

describe("under random input", () => {
  it("an option string gives settings or a clear error", () =>
    fc.assert(
      fc.asyncProperty(lines((name, value) => `${name}=${value}`, ","), async (text) => {
        assertWhole(await settingsFrom(() => parseOptionString(text)));
      }),
      RUN,
    ));

  it("a key=value file gives settings or a clear error", () =>
    fc.assert(
      fc.asyncProperty(fc.oneof(lines((name, value) => `${name} = ${value}`, "\n"), fc.uint8Array()), async (file) => {
        const text = typeof file === "string" ? file : decodeText(file);
        assertWhole(await settingsFrom(() => parseIni(text, "fuzz.ini")));
      }),
      RUN,
    ));

  it("a TOML file gives settings or a clear error", () =>
    fc.assert(
      fc.asyncProperty(
        fc.oneof(
          lines((name, value) => `${name} = ${value}`, "\n"),
          lines((name, value) => `${name}=["${value}"]`, "\n"),
        ),
        async (text) => assertWhole(await settingsFrom(() => parseToml(text, "fuzz.toml"))),
      ),
      RUN,
    ));

  it("the three formats agree", () =>
    fc.assert(
      fc.asyncProperty(assignment.filter(([, value]) => /^[\w./:|-]+$/.test(value)), async ([name, value]) => {
        const expected = await settingsFrom(() => parseOptionString(`${name}=${value}`));
        assert.deepEqual(await settingsFrom(() => parseIni(`${name} = ${value}`, "a.ini")), expected);
        assert.deepEqual(await settingsFrom(() => parseToml(`"${name}" = "${value}"`, "a.toml")), expected);
      }),
      RUN,
    ));

  it("a change at run time reads back as a value that means the same, or is refused", () =>
    fc.assert(
      fc.asyncProperty(fc.oneof(assignment, fc.tuple(noise, noise)), async ([key, value]) => {
        const before = defaultSettings();
        const after = await outcome(() => changeSetting(before, key, value));
        assert.deepEqual(before, defaultSettings());
        assertWhole(after);
        // srcmounts shows no modes, so it alone cannot be written back.
        if (!after || key === "srcmounts") return;
        assert.equal(readSetting(changeSetting(after, key, readSetting(after, key)!), key), readSetting(after, key));
      }),
      RUN,
    ));

  it("an edit of the branches leaves a list of distinct absolute paths, or is refused", () =>
    fc.assert(
      fc.asyncProperty(fc.constantFrom("+", "+<", "+>", "-", "=", ""), noise, async (operator, rest) => {
        const current = parseBranches("/nowhere/a:/nowhere/b=NC");
        const expression = `${operator}/nowhere/${rest.replaceAll(":/", ":/nowhere/")}`;
        const branches = await outcome(() => editBranches(current, expression, "/nowhere/pool", () => {}));
        const paths = (branches ?? current).map(({ path }) => path);
        assert.ok(paths.length > 0 && paths.every((path) => path.startsWith("/")));
        assert.deepEqual(paths, [...new Set(paths)]);
      }),
      RUN,
    ));

  it("a branch list survives being written and read", async () => {
    const branch: fc.Arbitrary<BranchSpec> = fc.tuple(
      noise.map((name) => `/${name.replaceAll("\0", "")}`),
      fc.constantFrom("RW", "NC", "RO"),
      fc.option(fc.maxSafeNat()),
    ).map(([path, mode, minFreeSpace]) => ({ path, mode, minFreeSpace }));
    await fc.assert(
      fc.property(fc.array(branch), (list) => assert.deepEqual(parseBranches(formatBranches(list)), list)),
      RUN,
    );
  });

  it("an escaped value survives -o", () =>
    fc.assert(
      fc.property(noise, (value) => {
        const [first, second] = parseOptionString(`a=${value.replace(/[\\,"]/g, "\\$&")},b`);
        assert.deepEqual([first.value, second.name], [value.trim(), "b"]);
      }),
      RUN,
    ));

  it("a size survives being written and read", () =>
    fc.assert(
      fc.property(fc.nat(8191), fc.nat(4), (count, unit) => {
        assert.equal(parseSize(formatSize(count * 1024 ** unit)), count * 1024 ** unit);
      }),
      RUN,
    ));

  it("an escaped name matches itself and nothing longer", () =>
    fc.assert(
      fc.property(noise, (name) => matchesGlob(escapeGlob(name), name) && !matchesGlob(escapeGlob(name), `${name}x`)),
      RUN,
    ));

  it("a very long line that repeats one thing is read or refused", async () => {
    for (const unit of [" ", "\r", "a", "a.", "[", "{", '"', "\\", "=", ",", "1", ":", "/a=RW,1"]) {
      for (const start of ["", "branches=", "minfreespace=", "[a"]) {
        const text = decodeText(new TextEncoder().encode(start + unit.repeat(LARGEST_FILE / 8 / unit.length) + "!"));
        assertWhole(await settingsFrom(() => parseIni(text, "long.ini")));
        assertWhole(await settingsFrom(() => parseToml(text, "long.toml")));
        assertWhole(await settingsFrom(() => parseOptionString(text)));
      }
    }
  });
});
