import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { after, describe, it } from "@std/testing/bdd";
import { loadConfiguration } from "../../src/config/load.ts";
import { parseOptionString } from "../../src/config/option_string.ts";

const directory = Deno.makeTempDirSync();
after(() => Deno.removeSync(directory, { recursive: true }));

const sample = (name: string) => Deno.readTextFileSync(new URL(`../samples/${name}`, import.meta.url));
const settingsOf = async (options: string) => (await loadConfiguration(parseOptionString(options))).settings;

function write(name: string, content: string | Uint8Array): string {
  Deno.writeFileSync(`${directory}/${name}`, Buffer.from(content));
  return `${directory}/${name}`;
}

const read = (name: string, content: string | Uint8Array) => settingsOf(`config=${write(name, content)}`);

const MEDIA = await settingsOf(
  "branches=/mnt/disk*:/mnt/ssd=NC,mountpoint=/mnt/media,allow_other,cache.files=off,category.create=mfs," +
    "minfreespace=100G,func.getattr=newest",
);

const utf32 = (text: string) => Buffer.from(Uint32Array.from(text, (character) => character.codePointAt(0)!).buffer);

const SAVED: Record<string, (text: string) => string | Uint8Array> = {
  "as it is": (text) => text,
  "with a byte-order mark": (text) => `\ufeff${text}`,
  "with CRLF": (text) => text.replaceAll("\n", "\r\n"),
  "with CR": (text) => text.replaceAll("\n", "\r"),
  "with no last newline": (text) => text.trimEnd(),
  "with a Ctrl-Z at the end": (text) => `${text}\x1a`,
  "as UTF-16": (text) => Buffer.from(`\ufeff${text}`, "utf16le"),
  "as big-endian UTF-16": (text) => Buffer.from(`\ufeff${text}`, "utf16le").swap16(),
  "as UTF-16 with no mark": (text) => Buffer.from(text, "utf16le"),
  "as UTF-32": (text) => utf32(`\ufeff${text}`),
  "as big-endian UTF-32": (text) => utf32(`\ufeff${text}`).swap32(),
  "as Latin-1 with an accent in a comment": (text) => Buffer.from(`# Données\n${text}`, "latin1"),
  "with keys in capitals": (text) => text.replace(/^[[\w.]+/gm, (key) => key.toUpperCase()),
  "with indents and trailing spaces": (text) => text.replace(/^(.+)$/gm, "\t $1  "),
  "with comments after the values": (text) => text.replace(/^(.+)$/gm, "$1 # a note, with x=y"),
};

describe("a config file", () => {
  for (const name of ["media.ini", "media.toml"]) {
    for (const [how, save] of Object.entries(SAVED)) {
      it(`${name}, saved ${how}, is the same as its options after -o`, async () => {
        assert.deepEqual(await read(name, save(sample(name))), MEDIA);
      });
    }
  }

  it("is not guessed at when a value is in Latin-1", async () => {
    for (const name of ["latin.ini", "latin.toml"]) {
      const content = Buffer.from('\nbranches="/mnt/Données"', "latin1");
      await assert.rejects(read(name, content), /latin\.\w+:2: .* is not UTF-8 .* save the file as UTF-8/);
    }
  });

  it("is read at its place among the options", async () => {
    const file = write("place.ini", "minfreespace=2\nreadahead=2");
    const settings = await settingsOf(`minfreespace=1,config=${file},readahead=3`);
    assert.deepEqual([settings.minFreeSpace, settings.readaheadKiB], [2, 3]);
  });

  it("includes one beside it, of either format, and may do so twice", async () => {
    write("shared.toml", "readahead = 7");
    assert.equal((await read("outer.ini", "config=shared.toml\nreadahead=1\nconfig=shared.toml")).readaheadKiB, 7);
  });

  it("names the file and line of a bad value in an included file", async () => {
    write("inner.ini", "# note\n\ncategory.create=mfss");
    await assert.rejects(read("outer.ini", "config=inner.ini"), /^ConfigError: \S+inner\.ini:3: bad value "mfss"/);
  });

  it("names the line that includes a missing file", async () => {
    await assert.rejects(
      read("outer.ini", "\nconfig=gone.ini"),
      /outer\.ini:2: cannot read .*gone\.ini": No such file/,
    );
  });

  it("may not include itself, under any name", async () => {
    Deno.symlinkSync("loop.ini", `${directory}/alias.ini`);
    await assert.rejects(read("loop.ini", "ro\nconfig=alias.ini"), /loop\.ini:2: .* includes itself/);
  });

  it("may be nested eight deep and no more", async () => {
    for (let level = 1; level < 9; level++) write(`${level}.ini`, `config=${level + 1}.ini`);
    write("9.ini", "readahead=9");
    assert.equal((await settingsOf(`config=${directory}/2.ini`)).readaheadKiB, 9);
    await assert.rejects(settingsOf(`config=${directory}/1.ini`), /8\.ini:1: .* more than 8 deep/);
  });

  it("may not multiply its includes without end", async () => {
    for (let level = 1; level < 8; level++) write(`wide${level}.ini`, `config=wide${level + 1}.ini\n`.repeat(50));
    write("wide8.ini", "");
    await assert.rejects(settingsOf(`config=${directory}/wide1.ini`), /more than 100 config files/);
  });

  it("may be 1 MiB and no more", async () => {
    assert.equal((await read("full.ini", "readahead=1".padEnd(1 << 20))).readaheadKiB, 1);
    await assert.rejects(read("over.ini", "#".repeat((1 << 20) + 1)), /over 1 MiB/);
    await assert.rejects(settingsOf("config=/dev/zero"), /over 1 MiB/);
  });

  it("cannot be a directory", () => assert.rejects(settingsOf(`config=${directory}`), /Is a directory/));
});

describe("a key=value file", () => {
  it("takes quotes off a value, and keeps what is between them", async () => {
    for (const value of ['"a # b"', "'a # b' ; note", "“a # b”"]) {
      assert.equal((await read("quoted.ini", `fsname = ${value}`)).fsname, "a # b");
    }
  });

  it("keeps a comma, and a # that is part of a name", async () => {
    const { branches } = await read("names.ini", "branches=/a,b:/c#d:/Disk #2=NC,1K");
    assert.deepEqual(branches.map(({ path }) => path), ["/a,b", "/c#d", "/Disk #2"]);
  });

  const REFUSED = {
    "[cache]": /no sections .* must end in \.toml/,
    'branches = ["/a"]': /must end in \.toml/,
    "minfreespace: 4G": /is not key=value/,
    "allow_other,use_ino": /one option a line/,
    'fsname="open': /quotes/,
    "=4G": /is not key=value/,
  };
  for (const [line, message] of Object.entries(REFUSED)) {
    it(`explains ${line}`, () => assert.rejects(read("bad.ini", line), message));
  }
});

describe("a TOML file", () => {
  it("takes tables, dotted keys and inline tables alike", async () => {
    const expected = await settingsOf("cache.files=per-process,cache.files.process-names=a|b,cache.attr=0.5");
    for (
      const text of [
        '[cache]\nfiles = "per-process"\nfiles.process-names = ["a", "b"]\nattr = 0.5',
        'cache.files = "per-process"\ncache.files.process-names = "a|b"\ncache.attr = 0.5',
        'cache = { files = "per-process", "files.process-names" = ["a", "b"], attr = 0.5 }',
      ]
    ) assert.deepEqual(await read("forms.toml", text), expected);
  });

  it("applies a category before a function, whatever their order", async () => {
    const { policies } = await read("order.toml", '[func]\nmkdir = "all"\n[category]\ncreate = "mfs"');
    assert.deepEqual([policies.mkdir, policies.create], ["all", "mfs"]);
  });

  it("does not take what is in a string or a comment for a repeated key", async () => {
    const text = `ro = true # ro = false\nfsname = """\nro = false\\""""\nbranches = [\n"/ro = {=RW", '/b', # ]\n]`;
    assert.equal((await read("strings.toml", text)).fsname, 'ro = false"');
  });

  it("takes a table for each branch", async () => {
    const text = '[[branches]]\npath = "/a:b=c"\nminfreespace = "1K"\n[[branches]]\npath = "/d"\nmode = "ro"';
    assert.deepEqual((await read("tables.toml", text)).branches, [
      { path: "/a:b=c", mode: "RW", minFreeSpace: 1024 },
      { path: "/d", mode: "RO", minFreeSpace: null },
    ]);
  });

  const REFUSED = {
    "\nminfreespace = 100G": /bad\.toml:2: .*not valid TOML.* go in quotes/,
    '[cache]\n\nfiles = "of"': /bad\.toml:3: bad value "of" for cache\.files \(did you mean "off"/,
    '[cache]\nattr = 1\nminfreespace = "1G"': /bad\.toml:3: unknown option "cache\.minfreespace".*"minfreespace"/,
    "ro = true\nro = false": /bad\.toml:2: .*not valid TOML/,
    'branches = ["/a"]\n"branches" = ["/b"]': /bad\.toml:2: .*not valid TOML/,
    "cache.attr = 1\n[cache]\nattr = 2": /bad\.toml:[23]: .*not valid TOML/,
    "[cache]\nattr = 1\n[cache]\nentry = 2": /bad\.toml:3: .*not valid TOML/,
    'branches = [\n{ path = "/a", mode = "RO", mode = "RW" }]': /bad\.toml:2: .*not valid TOML/,
    '[[branches]]\npath = "/a"\npath = "/b"': /bad\.toml:3: .*not valid TOML/,
    'branches = ["/a"]\n[[branches]]\npath = "/b"': /bad\.toml:2: .*not valid TOML/,
    "cache = { attr = 1 }\ncache.attr = 2": /bad\.toml:2: .*not valid TOML/,
    "cache.attr = 2\ncache = 1": /bad\.toml:2: .*not valid TOML/,
    "umask = 0o027": /bad\.toml:1: umask takes octal digits in quotes/,
    "fsname = 2024-01-02": /fsname takes one value/,
    'branches = [{ path = "/a", mod = "NC" }]': /unknown key "mod" in a branch \(did you mean "mode"/,
    'branches = [{ mode = "NC" }]': /has no path/,
    "fsname = “pool”": /straight quotes/,
  };
  for (const [text, message] of Object.entries(REFUSED)) {
    it(`explains ${JSON.stringify(text)}`, () => assert.rejects(read("bad.toml", text), message));
  }
});
