/**
 * What is going on when the power is cut.
 *
 * @module
 */
import type { Random } from "../random.ts";
import * as sys from "../syscalls.ts";
import { type Tree, writeTree } from "../tree.ts";

/** Where a scene plays. */
export interface Stage {
  pool: string;
  branches: string[];
  /** The branch that has most of the files. */
  source: string;
  random: Random;
}

/** A scene that is ready to run. */
export interface Scene {
  /** Python, run in the pool's root with the functions of {@link PRELUDE}. */
  script: string;
  /** The branches that take no new files. */
  noCreate?: string[];
  /** How much of the source's free space is taken first, from 0 to 1. */
  ballast?: number;
  /** The paths that are renamed, each with its new one. */
  renames?: Record<string, string>;
  /** Files that swap names. Each disk keeps its own half or not, so one may end up hidden behind the other. */
  exchanged?: string[];
  /** Whether files only move, so that a copy on a disk that comes back late is the pool's to deal with. */
  onlyMoves?: boolean;
}

/** A script tells, in a line of JSON, each text with which a file may begin from then on, or must. */
export const PRELUDE = `
import ctypes, json, os, subprocess, sys
def tell(*what): print(json.dumps(what), flush=True)
def read(path):
    with open(path) as file: return file.read()
def sync(path):
    fd = os.open(path, os.O_RDONLY); os.fsync(fd); os.close(fd)
def appender(path):
    text, fd = read(path), os.open(path, os.O_WRONLY | os.O_APPEND)
    def append(more):
        nonlocal text
        tell("may", path, text)
        assert os.write(fd, more.encode()) == len(more)
        os.fsync(fd)
        text += more
        tell("must", path, text)
    return append
def replace(path, text):
    with open(path + ".new", "w") as file: file.write(text); file.flush(); os.fsync(file.fileno())
    tell("may", path, text)
    os.rename(path + ".new", path)
def exchange(a, b):
    assert ctypes.CDLL(None).renameat2(-100, a.encode(), -100, b.encode(), 2) == 0
def tool(*args):
    assert subprocess.run([*sys.argv[1:], *args, "-e"], stdout=sys.stderr).returncode in (0, 1)
`;

const text = (name: string, length = 6000) => "".padEnd(length, `<${name}>`);

const FILES: Tree = {
  "top/film": text("film", 70_000),
  "top/private/log": text("log"),
  "top/linked": text("linked"),
  "top/symlink": "-> film",
  "top/empty/": "",
};

function plant(branch: string): void {
  writeTree(branch, FILES);
  sys.link(`${branch}/top/linked`, `${branch}/top/private/link`);
  Deno.chownSync(`${branch}/top/private`, 1500, 1500);
  Deno.chmodSync(`${branch}/top/private`, 0o700);
}

const othersOf = ({ branches, source }: Stage) => branches.filter((branch) => branch !== source);

/** Runs a command, and then writes to what it has moved: a source that comes back must not hide that. */
const command = (...args: string[]) => `
tool(*${JSON.stringify(args)})
appender("top/film")("after the command")
appender("top/linked")("after the command")`;

function moving(args: (stage: Stage) => string[], ballast = 0): (stage: Stage) => Scene {
  return (stage) => {
    plant(stage.source);
    return { script: command(...args(stage)), ballast, onlyMoves: true };
  };
}

/** Each puts its files on the branches. */
export const SCENES: Record<string, (stage: Stage) => Scene> = {
  "a replace by rename": (stage) => {
    stage.branches.forEach((branch, index) => writeTree(branch, { [`top/doc${index}`]: text(`old ${index}`) }));
    for (const branch of stage.branches) writeTree(branch, { "top/doc3": text("old everywhere") });
    const script = `
for n in ${JSON.stringify(stage.random.shuffled([0, 1, 2, 3]))}:
    replace(f"top/doc{n}", f"<new {n}>" * 900)
    if n % 2 == ${stage.random.below(2)}: sync("top"); tell("must", f"top/doc{n}", f"<new {n}>" * 900)`;
    return { script, noCreate: othersOf(stage) };
  },

  "renames of files and directories": (stage) => {
    const [second, third] = othersOf(stage);
    plant(stage.source);
    writeTree(stage.source, { left: text("left"), loose: text("loose") });
    writeTree(second, { "top/more": text("more"), right: text("right") });
    writeTree(third, { "top/deep/most": text("most"), "shelf/": "", "box/": "" });
    const script = `os.rename("loose", "box/loose"); exchange("left", "right"); os.rename("top", "shelf/top")`;
    return { script, renames: { "/loose": "/box/loose", "/top": "/shelf/top" }, exchanged: ["/left", "/right"] };
  },

  "a move on ENOSPC": ({ source, random }) => {
    plant(source);
    const script = `
os.stat("top/private/link")
append = appender("${random.pick(["top/linked", "top/private/log"])}")
for n in range(3): append(f"<{n}>" * 100_000)`;
    return { script, ballast: 1, onlyMoves: true };
  },

  "drain": moving(({ pool, source }) => ["drain", pool, source]),

  "drain under a writer": ({ pool, source }) => {
    plant(source);
    const script = `
append = appender("top/private/log")
append("before")
tool("drain", "${pool}", "${source}")
append("after")`;
    return { script, onlyMoves: true };
  },

  "balance": moving(({ pool }) => ["balance", pool], 0.5),

  "tier": moving(({ pool, source }) => ["tier", pool, "--from", source, "--below", "0"]),

  "consolidate": moving((stage) => ["consolidate", `${stage.pool}/top`, "--to", stage.random.pick(othersOf(stage))]),

  "dedup": (stage) => {
    stage.random.shuffled(stage.branches).slice(stage.random.below(2)).forEach(plant);
    return { script: command("dedup", stage.pool, "--keep", stage.random.pick(["shown", "newest", "mostfreespace"])) };
  },

  "dup": ({ pool, source }) => {
    plant(source);
    return { script: command("dup", pool) };
  },

  "fsck --fix": ({ pool, branches }) => {
    branches.forEach(plant);
    for (const hidden of branches.slice(1)) Deno.chmodSync(`${hidden}/top/film`, 0o666);
    return { script: command("fsck", pool, "--fix", "shown") };
  },
};
