/** `mergerfs install` and `mergerfs uninstall`. */

import { quote } from "../config/error.ts";
import { type Catalog, type Command, type Flag, UsageError } from "./command.ts";
import { type Arguments, expectOperands, parseFlags } from "./flags.ts";
import { contents, isSystemPrefix, type Item, MOUNT_HELPER_DIRECTORY } from "./install/contents.ts";
import { owners, place } from "./install/files.ts";
import { inform, warn } from "./messages.ts";

const DEFAULT_PREFIX = "/usr/local";

const PLACE_FLAGS: readonly Flag[] = [
  { name: "prefix", value: "DIR", help: `The directory that holds bin/, lib/ and share/. Default: ${DEFAULT_PREFIX}.` },
  { name: "destdir", value: "DIR", help: "Treat this directory as the root, to make a package or an image." },
];

/** An absolute path with no empty or `.` parts. The root is the empty string. */
function directoryFlag(parsed: Arguments, name: string): string | undefined {
  const written = parsed.value(name);
  if (written === undefined) return undefined;
  if (written === "") throw new UsageError(`--${name} is empty: name a directory`);
  const parts = (written.startsWith("/") ? written : `${Deno.cwd()}/${written}`).split("/");
  return parts.filter((part) => part !== "" && part !== ".").map((part) => `/${part}`).join("");
}

function plan(parsed: Arguments, catalog: Catalog): { prefix: string; items: Item[] } {
  expectOperands(parsed.operands, [], 0);
  const [prefix = DEFAULT_PREFIX, root = ""] = [directoryFlag(parsed, "prefix"), directoryFlag(parsed, "destdir")];
  return { prefix, items: contents(prefix, catalog).map((item) => ({ ...item, path: root + item.path })) };
}

function change(verb: "write" | "remove", path: string, action: () => void): void {
  try {
    action();
  } catch (error) {
    const reason = error instanceof Error ? error.message.split(" (os error")[0] : error;
    const remedy = error instanceof Deno.errors.PermissionDenied ? "run this with sudo" : "put that right";
    throw new Error(`cannot ${verb} ${quote(path)}: ${reason}; ${remedy}, or choose another --prefix`);
  }
  console.log("%s", `${verb === "write" ? "installed" : "removed"} ${path}`);
}

/** `mergerfs install [--prefix DIR] [--force]` */
export const install: Command = {
  name: "install",
  summary: "Install this executable, its man pages and its systemd units.",
  usage: "[--prefix DIR] [--destdir DIR] [--force]",
  description: [
    `With the prefix /usr or /usr/local, the mount helpers go in ${MOUNT_HELPER_DIRECTORY}, where mount(8) looks for ` +
    "them. Under any other prefix, nothing is written outside it.",
    "An earlier version of this program is replaced. Mounted pools go on running the old one until `mergerfs upgrade`.",
  ],
  flags: [...PLACE_FLAGS, { name: "force", help: "Overwrite the files of another mergerfs." }],
  async run(args: string[], catalog: Catalog): Promise<number> {
    const parsed = parseFlags(install.flags, args);
    const { prefix, items } = plan(parsed, catalog);
    if (import.meta.url.endsWith(".ts")) {
      throw new Error("this is the source, not an executable: run scripts/task build, then dist/mergerfs install");
    }
    const found = await owners(items);
    const foreign = items.filter((_, index) => found[index] === "another").map(({ path }) => quote(path));
    if (foreign.length > 0 && !parsed.has("force")) {
      throw new Error(`another mergerfs owns ${foreign.join(", ")}: remove it first, or overwrite it with --force`);
    }

    Deno.umask(0o022);
    for (const item of items) change("write", item.path, () => place(item));
    if (!isSystemPrefix(prefix)) {
      inform(`for fstab, link the mount helpers in ${quote(`${prefix}/sbin`)} into ${MOUNT_HELPER_DIRECTORY}`);
    }
    return 0;
  },
};

/** `mergerfs uninstall [--prefix DIR]` */
export const uninstall: Command = {
  name: "uninstall",
  summary: "Remove what `mergerfs install` put in place.",
  usage: "[--prefix DIR] [--destdir DIR]",
  description: ["Configuration, mounted pools and the files of another mergerfs are left alone."],
  flags: PLACE_FLAGS,
  async run(args: string[], catalog: Catalog): Promise<number> {
    const { prefix, items } = plan(parseFlags(uninstall.flags, args), catalog);
    const found = await owners(items);
    if (!found.includes("us")) {
      throw new Error(
        `mergerfs-deno is not installed in ${quote(prefix)}: give the --prefix that it was installed with`,
      );
    }
    // The executable goes last, so that it is still there to try again after a failure.
    for (const [index, { path }] of [...items.entries()].reverse()) {
      if (found[index] === "us") change("remove", path, () => Deno.removeSync(path));
      if (found[index] === "another") warn(`${quote(path)} belongs to another mergerfs, and stays`);
    }
    return 0;
  },
};
