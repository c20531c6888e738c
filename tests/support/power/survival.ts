/**
 * What must be there after a power cut.
 *
 * @module
 */
import assert from "node:assert/strict";
import { type Copy, describeEntry, hardLinksOf, isSame, isWithin, readCopies, readView } from "../layers.ts";
import * as sys from "../syscalls.ts";
import type { Scene } from "./scenes.ts";

/** All that the pool showed before a scene, and what was acknowledged since. */
export class Survival {
  readonly #before: Map<string, Copy>;
  /** By inode: the texts, one of which a file that was written must begin with. */
  readonly #beginnings = new Map<string, string[]>();

  constructor(private readonly pool: string, private readonly scene: Scene, before: Map<string, Copy>) {
    this.#before = before;
  }

  /** Takes in the whole lines that the scene's script has printed. */
  hear(output: string): void {
    for (const line of output.split("\n").slice(0, -1)) {
      const [how, path, text] = JSON.parse(line);
      const { inode, data } = this.#before.get(`/${path}`)!;
      this.#beginnings.set(inode, how === "must" ? [text] : [...this.#beginnings.get(inode) ?? [data], text]);
    }
  }

  /** Asserts that each file, link and directory is there with its owner and mode, and that hard links still are. */
  check(branches: string[]): void {
    const view = readView(this.pool);
    const found = new Map<string, Copy>();
    for (const [path, old] of this.#before) {
      if (this.scene.exchanged?.includes(path)) {
        const copies = [...readCopies(branches, this.scene.exchanged).values()].flat();
        assert.ok(copies.some((copy) => isSame(copy, old)), `No disk has what ${path} was`);
        continue;
      }
      const shown = this.#namesOf(path).flatMap((name) => view.get(name) ?? []);
      assert.ok(shown.length > 0, `${path} is lost`);
      const beginnings = this.#beginnings.get(old.inode);
      for (const now of shown) {
        const data = beginnings?.some((text) => now.data.startsWith(text)) ? now.data : beginnings?.[0] ?? old.data;
        const right = { ...old, data };
        assert.ok(isSame(now, right), `${path} is ${describeEntry(now)}, not ${describeEntry(right)}`);
      }
      found.set(path, shown[0]);
    }
    const oldLinks = hardLinksOf(this.#before);
    for (const [path, first] of hardLinksOf(found)) {
      assert.equal(first, oldLinks.get(path), `${path} is one file with ${first}, and was with ${oldLinks.get(path)}`);
    }
  }

  /** Appends to each file that the pool shows, through one of its names. From then on, that must be read back. */
  appendToAll(more: string): void {
    const view = readView(this.pool);
    const written = new Set<string>();
    for (const [path, { kind, inode }] of this.#before) {
      const name = this.#namesOf(path).find((name) => view.has(name));
      if (kind !== "file" || !name || written.has(inode) || this.scene.exchanged?.includes(path)) continue;
      sys.withOpen(this.pool + name, sys.O_WRONLY | sys.O_APPEND, (fd) => sys.write(fd, more));
      written.add(inode);
      this.#beginnings.set(inode, [view.get(name)!.data + more]);
    }
  }

  #namesOf(path: string): string[] {
    const renames = Object.entries(this.scene.renames ?? {}).filter(([from]) => isWithin(path, from));
    return [path, ...renames.map(([from, to]) => to + path.slice(from.length))];
  }
}
