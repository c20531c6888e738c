/** What an installation consists of. */

import type { Catalog } from "../command.ts";
import { completions } from "../completions.ts";
import { generator } from "../generator.ts";
import { manPage } from "../man.ts";
import { systemdUnits } from "./units.ts";

/** A file of an installation. */
export type Item =
  | { kind: "executable"; path: string }
  | { kind: "link"; path: string; target: string }
  | { kind: "text"; path: string; text: string };

/** Ends every text file, so that any later version can tell it from another mergerfs's. */
export const SIGNATURE = "Installed by mergerfs-deno.";

/** The only one of its directories that mount(8) searches for helpers on every distribution. */
export const MOUNT_HELPER_DIRECTORY = "/sbin";

/** Under any other prefix, nothing is written outside it. */
export function isSystemPrefix(prefix: string): boolean {
  return prefix === "/usr" || prefix === "/usr/local";
}

/** The files for an absolute prefix with no trailing slash, the executable first. */
export function contents(prefix: string, catalog: Catalog): Item[] {
  const executable = `${prefix}/bin/mergerfs`;
  const helpers = isSystemPrefix(prefix) ? MOUNT_HELPER_DIRECTORY : `${prefix}/sbin`;
  const linkIn = (directory: string, name: string, target: string): Item => (
    { kind: "link", path: `${directory}/${name}`, target }
  );
  const link = (name: string): Item => {
    if (name === generator.name) {
      return linkIn(`${prefix}/lib/systemd/system-generators`, name, "../../../bin/mergerfs");
    }
    return name.startsWith("mount.") ? linkIn(helpers, name, executable) : linkIn(`${prefix}/bin`, name, "mergerfs");
  };
  // The one page describes every name. Those that only the system runs belong in section 8.
  const manLink = (name: string): Item =>
    name === generator.name || name.startsWith("mount.")
      ? linkIn(`${prefix}/share/man/man8`, `${name}.8`, "../man1/mergerfs.1")
      : linkIn(`${prefix}/share/man/man1`, `${name}.1`, "mergerfs.1");
  const text = (path: string, body: string, comment = "#"): Item => (
    { kind: "text", path: `${prefix}/${path}`, text: `${body}${comment} ${SIGNATURE}\n` }
  );
  return [
    { kind: "executable", path: executable },
    ...[...catalog.programs.keys()].map(link),
    text("share/man/man1/mergerfs.1", manPage(catalog), '.\\"'),
    ...[...catalog.programs.keys()].map(manLink),
    text("share/bash-completion/completions/mergerfs", completions("bash", catalog)),
    text("share/zsh/site-functions/_mergerfs", completions("zsh", catalog)),
    text("share/fish/vendor_completions.d/mergerfs.fish", completions("fish", catalog)),
    ...Object.entries(systemdUnits(executable)).map(([name, unit]) => text(`lib/systemd/system/${name}`, unit)),
  ];
}
