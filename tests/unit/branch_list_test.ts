import assert from "node:assert/strict";
import { after, describe, it } from "@std/testing/bdd";
import { editBranches } from "../../src/branches/edit.ts";
import { expandBranches } from "../../src/branches/expand.ts";
import { expandBraces, matchesGlob } from "../../src/branches/glob.ts";
import { formatBranches, parseBranches } from "../../src/config/branch_list.ts";
import { writeTree } from "../support/tree.ts";

const root = Deno.realPathSync(Deno.makeTempDirSync());
after(() => Deno.removeSync(root, { recursive: true }));
writeTree(root, {
  "mnt/disk2/media/": "",
  "mnt/disk10/": "",
  "mnt/disk1/media/": "",
  "mnt/disk.txt": "a file",
  "mnt/.hidden/": "",
  "mnt/pool/media/": "",
  "odd/Disk [1]/": "",
  "odd/Disk 1/": "",
  "links/one": "-> ../mnt/disk1",
  "links/pool": `-> ${root}/mnt/pool`,
  "links/above": "-> ../mnt",
  "links/loop": "-> loop",
});
const POOL = `${root}/mnt/pool`;

/** In these tests "@" stands for the temporary directory. */
const real = (text: string) => text.replaceAll("@", root);
const short = (text: string) => text.replaceAll(root, "@");

function expand(list: string): [branches: string, ...warnings: string[]] {
  const warnings: string[] = [];
  const branches = expandBranches(parseBranches(real(list)), POOL, (message) => warnings.push(short(message)));
  return [short(formatBranches(branches)), ...warnings];
}

function edit(current: string, expression: string): [branches: string, ...warnings: string[]] {
  const warnings: string[] = [];
  const warn = (message: string) => warnings.push(short(message));
  return [short(formatBranches(editBranches(parseBranches(real(current)), real(expression), POOL, warn))), ...warnings];
}

/** The paths that `work` asks the filesystem about. */
function touchedBy(work: () => void): string[] {
  const touched: string[] = [];
  const names = ["lstatSync", "statSync", "readDirSync", "readLinkSync", "realPathSync"] as const;
  const originals = Object.fromEntries(names.map((name) => [name, Deno[name]]));
  for (const name of names) {
    Object.assign(Deno, { [name]: (path: string) => (touched.push(short(path)), originals[name](path)) });
  }
  try {
    work();
  } finally {
    Object.assign(Deno, originals);
  }
  return touched;
}

describe("a branch list", () => {
  it("has modes and reserves, and skips empty entries", () => {
    assert.deepEqual(parseBranches(":/a:/b=nc,2K::/c=RO:"), [
      { path: "/a", mode: "RW", minFreeSpace: null },
      { path: "/b", mode: "NC", minFreeSpace: 2048 },
      { path: "/c", mode: "RO", minFreeSpace: null },
    ]);
  });

  it("can name a directory with a colon, a comma or an equals sign", () => {
    assert.deepEqual(parseBranches("/a\\:b:/c,d:/e=f/g:/h=i=NC").map(({ path }) => path), [
      "/a:b",
      "/c,d",
      "/e=f/g",
      "/h=i",
    ]);
  });
});

describe("a glob", () => {
  it("matches as the shell's does", () => {
    const cases: [string, string, boolean][] = [
      ["d*k?", "disk1", true],
      ["d*k?", "disk", false],
      ["[a-c][!0-9]", "bx", true],
      ["[a-c][^0-9]", "b1", false],
      ["[[:digit:]x]", "7", true],
      ["[]]", "]", true],
      ["a[", "a[", true],
      ["\\*", "a", false],
      ["\\*.(", "*.(", true],
      ["?", "💽", true],
      ["*a".repeat(40) + "b", "a".repeat(200), false],
    ];
    for (const [pattern, text, expected] of cases) assert.equal(matchesGlob(pattern, text), expected, pattern);
  });

  it("spells out braces in the order written", () => {
    assert.deepEqual(expandBraces("/{b,a{2,1}}/{x}"), ["/b/{x}", "/a2/{x}", "/a1/{x}"]);
    assert.throws(() => expandBraces("{a,b}".repeat(40)), /too many paths/);
  });
});

describe("expanding branches", () => {
  it("gives a glob's directories, sorted, each with its mode", () => {
    assert.deepEqual(expand("@/mnt/disk*=NC,1K"), ["@/mnt/disk1=NC,1K:@/mnt/disk10=NC,1K:@/mnt/disk2=NC,1K"]);
    assert.deepEqual(expand("@/mnt/disk*/media/"), ["@/mnt/disk1/media=RW:@/mnt/disk2/media=RW"]);
  });

  it("makes a relative path absolute, and keeps a symlink as written", () => {
    const cwd = Deno.cwd();
    Deno.chdir(`${root}/links`);
    try {
      assert.deepEqual(expand("./one:../mnt/disk[2]"), ["@/links/one=RW:@/links/../mnt/disk2=RW"]);
    } finally {
      Deno.chdir(cwd);
    }
  });

  it("takes a name that looks like a glob as it stands", () => {
    assert.deepEqual(expand("@/odd/Disk [1]"), ["@/odd/Disk [1]=RW"]);
  });

  it("lists a directory once, however it is reached", () => {
    assert.deepEqual(expand("@/mnt/disk1:@/links/one=RO"), [
      "@/mnt/disk1=RW",
      'branch "@/links/one" is listed twice; the first mention counts',
    ]);
  });

  it("lets a branch's own entry set the mode that a glob gave it", () => {
    assert.deepEqual(expand("@/mnt/disk?:@/mnt/disk1=NC"), ["@/mnt/disk1=NC:@/mnt/disk2=RW"]);
  });

  it("keeps a missing path, and warns of it and of a glob with no match", () => {
    const [branches, missing, unmatched, loop] = expand("@/gone:@/none*:@/links/loop");
    assert.equal(branches, "@/gone=RW:@/links/loop=RW");
    assert.match(missing, /"@\/gone" does not exist/);
    assert.match(unmatched, /no directory matches .*"@\/none\*"/);
    assert.match(loop, /"@\/links\/loop" does not exist or cannot be reached/);
  });

  it("leaves out a file, with a warning", () => {
    assert.deepEqual(expand("@/mnt/disk.txt"), ["", 'branch "@/mnt/disk.txt" is not a directory, so it is left out']);
  });

  it("leaves out the mount point, with a warning", () => {
    assert.deepEqual(expand("@/mnt/*"), [
      "@/mnt/disk1=RW:@/mnt/disk10=RW:@/mnt/disk2=RW",
      '"@/mnt/pool" is the mount point, so it is not a branch',
    ]);
    assert.equal(expand("@/links/pool")[0], "");
    assert.equal(expand("@/mnt/*/media")[0], "@/mnt/disk1/media=RW:@/mnt/disk2/media=RW");
  });

  it("refuses a branch inside the mount point", () => {
    for (const list of ["@/mnt/pool/media", "@/mnt/pool/new", "@/links/pool/media", "@/mnt/pool/*"]) {
      assert.throws(() => expand(list), /is inside the mount point/, list);
    }
  });

  it("refuses a branch that only passes through the mount point", () => {
    assert.throws(() => expand("@/mnt/pool/../disk1"), /is inside the mount point/);
  });

  it("refuses a branch around the mount point", () => {
    for (const list of ["@/mnt", "@/links/above", "/", "@/m*"]) {
      assert.throws(() => expand(list), /contains the mount point/, list);
    }
  });

  it("touches nothing at or under the mount point", () => {
    const touched = touchedBy(() => {
      expand("@/mnt/*:@/mnt/*/media:@/mnt/*/*:@/links/pool:@/links/p*/*");
      assert.throws(() => expand("@/links/pool/media"));
    });
    assert.ok(touched.includes("@/mnt/disk1"));
    assert.deepEqual(touched.filter((path) => /^@\/(mnt\/pool|links\/pool\/)/.test(path)), []);
  });
});

describe("editing branches", () => {
  const CURRENT = "@/mnt/disk1=NC:@/mnt/disk2";
  const EDITS = {
    "+<@/mnt/disk10=RO": "@/mnt/disk10=RO:@/mnt/disk1=NC:@/mnt/disk2=RW",
    "+>@/mnt/disk10": "@/mnt/disk1=NC:@/mnt/disk2=RW:@/mnt/disk10=RW",
    "+@/mnt/disk10\n": "@/mnt/disk1=NC:@/mnt/disk2=RW:@/mnt/disk10=RW",
    "+@/mnt/disk*": "@/mnt/disk1=NC:@/mnt/disk2=RW:@/mnt/disk10=RW",
    "+@/mnt/disk1=RO": "@/mnt/disk2=RW:@/mnt/disk1=RO",
    "-@/mnt/disk1/": "@/mnt/disk2=RW",
    "-@/mnt/disk2=RW": "@/mnt/disk1=NC",
    "-*[2-9]": "@/mnt/disk1=NC",
    "-<": "@/mnt/disk2=RW",
    "->": "@/mnt/disk1=NC",
    "=@/mnt/disk2=RO:@/mnt/disk10": "@/mnt/disk2=RO:@/mnt/disk10=RW",
    "@/mnt/disk10": "@/mnt/disk10=RW",
  };
  for (const [expression, expected] of Object.entries(EDITS)) {
    it(`follows ${JSON.stringify(expression)}`, () => assert.deepEqual(edit(CURRENT, expression), [expected]));
  }

  it("warns when there is nothing to remove", () => {
    assert.match(edit(CURRENT, "-/other")[1], /no branch matches "\/other"/);
  });

  it("refuses a relative path, an empty list, and a path in the pool", () => {
    for (const expression of ["+disk", "-disk", "=disk"]) assert.throws(() => edit(CURRENT, expression), /relative/);
    for (const expression of ["-@/mnt/*", "=@/none*", "=", ""]) {
      assert.throws(() => edit(CURRENT, expression), /no branch/);
    }
    assert.throws(() => edit(CURRENT, "+@/mnt/pool/media"), /inside the mount point/);
  });

  it("touches no branch that the pool has already", () => {
    const touched = touchedBy(() => {
      for (const expression of ["+@/mnt/disk*", "-@/mnt/disk1", "=@/mnt/disk2:@/mnt/disk1"]) edit(CURRENT, expression);
    });
    assert.ok(touched.includes("@/mnt/disk10"));
    assert.deepEqual(touched.filter((path) => /disk[12]($|\/)/.test(path)), []);
  });
});
