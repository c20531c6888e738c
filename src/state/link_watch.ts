import type { PoolPath } from "../branches/path.ts";
import type { NodeId } from "./ids.ts";
import { ASKER_WORDS, ASKERS } from "./memory/layout.ts";
import { LINK } from "./memory/links.ts";
import type { WorkerTables } from "./memory/worker_tables.ts";
import type { Name } from "./name.ts";

const PID = 0;
const WATCHED_NODE = 1;
const FOUND_LINK = 2;
const WORDS_EACH = 4;

/** Notes by which of a node's names a process next looks it up. */
export class LinkWatch {
  readonly #words: Int32Array;

  constructor(private readonly shared: WorkerTables) {
    this.#words = shared.tables.words;
  }

  start(pid: number, node: NodeId): void {
    this.#words.set([pid, node, 0], placeOf(pid));
  }

  isOn(pid: number, node: NodeId): boolean {
    const at = placeOf(pid);
    return this.#words[at + WATCHED_NODE] === node && this.#words[at + PID] === pid;
  }

  noteLookup(pid: number, node: NodeId, parent: NodeId, name: Name): void {
    if (!this.isOn(pid, node)) return;
    this.#words[placeOf(pid) + FOUND_LINK] = this.shared.locked(() => this.shared.links.find(parent, name));
  }

  /** Fills in the path by which the node was looked up, or else its first. False if it has none. */
  end(pid: number, node: NodeId, path: PoolPath): boolean {
    const [words, at, { links }] = [this.#words, placeOf(pid), this.shared];
    const wasOn = this.isOn(pid, node);
    if (wasOn) words[at + WATCHED_NODE] = 0;
    return this.shared.locked(() => {
      let link = wasOn ? links.firstOf(node) : 0;
      while (link !== 0 && link !== words[at + FOUND_LINK]) link = words[link + LINK.sibling];
      return link === 0 ? links.pathOf(node, path) : links.pathThrough(link, path);
    });
  }
}

function placeOf(pid: number): number {
  return ASKERS + (pid * WORDS_EACH & (ASKER_WORDS - 1));
}
