import { close } from "../../ffi/files.ts";
import { HEALTH_WORDS } from "../branches/health.ts";
import { PoolPath } from "../branches/path.ts";
import { Caller } from "../union/caller.ts";
import { InodeNumbers } from "../union/inode_number.ts";
import { type Log, Pool, type Surroundings } from "../union/pool.ts";
import type { Device } from "./device.ts";
import { Reply } from "./reply.ts";
import { Request } from "./request.ts";
import { Claims } from "./state/claims.ts";
import { Handles } from "./state/handles.ts";
import { HEADER, HEALTH } from "./state/layout.ts";
import { Links, Name } from "./state/links.ts";
import { Nodes } from "./state/nodes.ts";
import { readPublished } from "./state/published.ts";
import type { Slot } from "./state/slot.ts";
import type { Tables } from "./state/tables.ts";

/** Keeps descriptors open through the server's death. */
export interface Holder {
  hold(label: string, fd: number): void;
  drop(label: string): void;
}

/** Returns the length of the reply that it has written, or a failure. */
export type Operation = (c: Context) => number;

/** All that one worker needs to serve a request. Operations take it as `c`. */
export class Context {
  readonly links: Links;
  readonly nodes: Nodes;
  readonly handles: Handles;
  readonly claims: Claims;
  readonly request: Request;
  readonly reply: Reply;
  readonly path: PoolPath = new PoolPath();
  readonly name: Name;
  /** For the operations that have two. */
  readonly otherPath: PoolPath = new PoolPath();
  readonly otherName: Name;
  pool!: Pool;
  numbers!: InodeNumbers;
  knownPaths: readonly string[] = [];
  settingsVersion = -1;
  readonly #surroundings: Surroundings;

  constructor(
    readonly tables: Tables,
    readonly slot: Slot,
    readonly device: Device,
    readonly holder: Holder,
    log: Log,
  ) {
    const { words } = tables;
    this.links = new Links(tables);
    this.nodes = new Nodes(tables, this.links);
    this.handles = new Handles(tables);
    this.claims = new Claims(tables, this.links, slot);
    this.request = new Request(slot.request);
    this.reply = new Reply(slot.reply);
    this.name = new Name(words[HEADER.seed]);
    this.otherName = new Name(words[HEADER.seed]);
    this.#surroundings = {
      log,
      monitor: slot,
      caller: new Caller(),
      healthWords: words.subarray(HEALTH, HEALTH + HEALTH_WORDS),
      pathEpoch: words.subarray(HEADER.pathEpoch, HEADER.pathEpoch + 1),
    };
    this.refresh();
  }

  /** Takes up settings that have changed. The operation in hand must have no descriptor of the old pool's. */
  refresh(): void {
    if (this.tables.words[HEADER.settingsVersion] === this.settingsVersion) return;
    const { settings, knownPaths, version } = readPublished(this.tables);
    this.pool = new Pool(settings, this.#surroundings, knownPaths);
    this.numbers = new InodeNumbers(settings.inodeCalc);
    this.nodes.remembered = settings.neverForgetNodes ? Infinity : settings.rememberNodes;
    this.knownPaths = knownPaths;
    this.settingsVersion = version;
  }

  /** Whether hard links to one file are one node. They cannot be where each name has a number or a fate of its own. */
  get sharesLinks(): boolean {
    return !this.numbers.filesByPath && !this.pool.settings.linkCow;
  }

  lock(): void {
    this.slot.lock();
  }

  unlock(): void {
    const { leftovers } = this.nodes;
    // A move may be pointing one of these at its copy.
    for (let i = 0; i < leftovers.length; i++) if (leftovers[i].fd >= 0) this.claims.awaitReturn(leftovers[i].fd);
    this.tables.unlock();
    while (leftovers.length > 0) {
      const { fd, heldAs } = leftovers.pop()!;
      if (fd >= 0) close(fd);
      if (heldAs !== null) this.holder.drop(heldAs);
    }
  }

  /** For code off the request path. */
  locked<T>(body: () => T): T {
    this.lock();
    const result = body();
    this.unlock();
    return result;
  }
}
