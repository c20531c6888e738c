/**
 * What the untidy model does to the disks behind the pool's back.
 *
 * @module
 */
import { setAppendOnly, unplug } from "../disks.ts";
import { eventually } from "../eventually.ts";
import { parentOf, readCopies } from "../layers.ts";
import * as sys from "../syscalls.ts";
import type { Model } from "./model.ts";
import { anyName, MODES } from "./operations.ts";

const PAGE = 4096;

const remount = (disk: string, flags: number, options = "") => sys.mount("", disk, "", sys.MS_REMOUNT | flags, options);

/** Each begins a trouble on a disk, and returns its cure. */
const TROUBLES: Record<string, (model: Model, disk: string) => Promise<() => unknown> | (() => unknown)> = {
  "full": (_, disk) => {
    const { total, free } = sys.statfs(disk);
    remount(disk, 0, `size=${total - free || PAGE}`);
    return () => remount(disk, 0, `size=${total}`);
  },

  "out of inodes": (_, disk) => {
    const { files, freeFiles } = sys.statfs(disk);
    remount(disk, 0, `nr_inodes=${files - freeFiles}`);
    return () => remount(disk, 0, `nr_inodes=${files}`);
  },

  "read-only": async (_, disk) => {
    // The daemon closes a file a moment after its user does.
    await eventually(() => remount(disk, sys.MS_RDONLY));
    return () => remount(disk, 0);
  },

  "append-only": (model, disk) => {
    const paths = [...readCopies([disk])].filter(([, [{ kind }]]) => kind !== "symlink").map(([path]) => path).sort();
    const some = new Set([1, 2].flatMap(() => model.random.pick(paths)).flatMap((path) => [path, parentOf(path)]));
    // A directory that is bound from another disk shares that one's troubles.
    const others = model.site.disks.filter((other) => other !== disk).map((other) => Deno.statSync(other).dev);
    const marked = [...some].filter((path) =>
      !model.random.oneIn(3) && !others.includes(Deno.statSync(disk + path).dev)
    );
    model.history.push(`  chattr +a ${marked.map((path) => disk + path).join(" ")}`);
    // These follow a rename, and do not count as having the file open.
    const handles = marked.map((path) => sys.open(disk + path, sys.O_PATH));
    for (const fd of handles) setAppendOnly(`/proc/self/fd/${fd}`);
    return () => {
      for (const fd of handles) setAppendOnly(`/proc/self/fd/${fd}`, false);
      handles.forEach(sys.close);
    };
  },

  "absent": async (model, disk) => {
    const plugIn = await unplug(disk);
    model.absent.add(disk);
    return () => {
      plugIn();
      model.absent.delete(disk);
    };
  },
};

/** Begins a trouble on a disk, or ends one. At most two disks are in trouble at once. */
export async function troubleOrCure(model: Model): Promise<void> {
  const { random, troubles, site: { disks } } = model;
  const name = random.pick(Object.keys(TROUBLES));
  const disk = name === "absent" ? disks.at(-1)! : random.pick(disks);
  if (troubles.has(disk) || random.below(2) < troubles.size) {
    return await cure(model, troubles.has(disk) ? disk : random.pick([...troubles.keys()]));
  }
  const begin = async () => troubles.set(disk, { name, cure: await TROUBLES[name](model, disk) });
  if (name === "read-only" || name === "absent") return await model.behindThePool(`${disk} is ${name}`, begin);
  model.note(`${disk} is ${name}`);
  await begin();
}

export async function cure(model: Model, disk: string): Promise<void> {
  await model.behindThePool(`${disk} is well again`, model.troubles.get(disk)!.cure);
  model.troubles.delete(disk);
}

/** Adds, copies, changes or removes something directly on a branch. */
export async function changeOnBranch(model: Model): Promise<void> {
  const { random } = model;
  const layer = random.pick(model.layers);
  const [file, directory] = [random.pick(model.paths("file")), random.pick(model.paths("directory"))];
  const put = (path: string, data: string, mode: number) => () => {
    Deno.mkdirSync(layer + parentOf(path), { recursive: true });
    Deno.writeTextFileSync(layer + path, data, { createNew: true, mode });
  };
  const [name, text, mode] = [anyName(model, "file"), model.freshText(), random.pick(MODES.file)];
  const changes: [string, string | undefined, () => void][] = [
    ["create", name, put(name, text, mode)],
    ["create", name, put(name, text, mode)],
    ["copy to", file, () => put(file, model.expected.get(file)!.data, model.expected.get(file)!.mode)()],
    [`copy with mode ${mode.toString(8)} to`, file, () => put(file, model.expected.get(file)!.data, mode)()],
    ["append to", file, () => sys.withOpen(layer + file, sys.O_WRONLY | sys.O_APPEND, (fd) => sys.write(fd, text))],
    ["remove", file, () => sys.unlink(layer + file)],
    ["chmod 700", directory, () => Deno.chmodSync(layer + directory, 0o700)],
    ["create a file, where the pool has a directory, at", directory, put(directory, text, mode)],
  ];
  const [what, path, change] = random.pick(changes);
  if (!path) return;
  await model.behindThePool(`${what} ${layer}${path}`, () => {
    try {
      change();
    } catch (error) {
      if (!/os error/.test(String(error))) throw error;
      model.history.push(`  refused: ${(error as { code: string }).code}`);
    }
  });
}
