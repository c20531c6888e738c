import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import * as fc from "fast-check";
import { S_IFDIR, S_IFREG } from "../../ffi/constants.ts";
import { close } from "../../ffi/files.ts";
import { FUSE_ROOT_ID } from "../../ffi/fuse_protocol.ts";
import { createMemoryFile, mapShared } from "../../ffi/memory.ts";
import { Stat } from "../../ffi/stat.ts";
import { PoolPath } from "../../src/branches/path.ts";
import { HANDLE, Handles } from "../../src/state/memory/handles.ts";
import { CHAIN, HashIndex } from "../../src/state/memory/hash_index.ts";
import { allocateBlock, freeBlock } from "../../src/state/memory/heap.ts";
import { HEADER, HEAP, NAME_BUCKETS, stateBytes } from "../../src/state/memory/layout.ts";
import { LINK, Links } from "../../src/state/memory/links.ts";
import { Name } from "../../src/state/name.ts";
import { NODE } from "../../src/state/memory/node_record.ts";
import { Nodes } from "../../src/state/memory/nodes.ts";
import { Tables } from "../../src/state/memory/tables.ts";

const RUNS = { seed: 1, numRuns: 40 };

class Death extends Error {}

/** Tables whose user dies after a set number of writes. */
class MortalTables extends Tables {
  writesLeft = Infinity;

  constructor() {
    const size = stateBytes(4096);
    const fd = createMemoryFile("test", size);
    super(mapShared(fd, 0, size));
    close(fd);
  }

  override set(index: number, value: number): void {
    super.set(index, value);
    if (--this.writesLeft === 0) throw new Death();
  }

  /** Cuts a change short after its first write, then after its second and so on, with a `check` after each repair. */
  survive<T>(change: () => T, check: () => void): T {
    for (let writes = 1;; writes++) {
      this.writesLeft = writes;
      try {
        return this.locked(change);
      } catch (error) {
        if (!(error instanceof Death)) throw error;
      } finally {
        this.writesLeft = Infinity;
      }
      new Tables(this.memory).repair();
      assert.equal(this.words[HEADER.lock], 0);
      check();
    }
  }
}

describe("the heap", () => {
  it("never gives out a byte twice and reuses what is freed, though every change is first cut short", async () => {
    const sizes = fc.oneof(fc.integer({ min: 4, max: 600 }), fc.constantFrom(16, 512, 513, 1024, 1025, 70_000));
    const steps = fc.array(fc.tuple(fc.boolean(), sizes), { maxLength: 80, size: "max" });
    await fc.assert(
      fc.property(steps, (steps) => {
        const tables = new MortalTables();
        const live: { block: number; size: number; filler: number }[] = [];
        const bytesOf = ({ block, size }: typeof live[0]) => tables.bytes.subarray(block * 4, block * 4 + size);
        const check = () => {
          for (const each of live) {
            assert.deepEqual([bytesOf(each)[0], bytesOf(each).at(-1)], [each.filler, each.filler]);
          }
        };
        steps.forEach(([frees, size], filler) => {
          if (frees && live.length > 0) {
            const gone = live[size % live.length];
            tables.survive(() => freeBlock(tables, gone.block, gone.size), check);
            live.splice(live.indexOf(gone), 1);
            if (size % 2) return;
            assert.equal(tables.survive(() => allocateBlock(tables, gone.size), check), gone.block);
            live.push(gone);
          } else {
            live.push({ block: tables.survive(() => allocateBlock(tables, size), check), size, filler });
          }
          bytesOf(live.at(-1)!).fill(live.at(-1)!.filler);
          const sorted = live.toSorted((a, b) => a.block - b.block);
          sorted.slice(1).forEach(({ block }, i) => assert.ok(block * 4 >= sorted[i].block * 4 + sorted[i].size));
          check();
        });
      }),
      RUNS,
    );
  });
});

describe("a hash index", () => {
  it("finds what it holds and nothing else as it grows, though every change is first cut short", async () => {
    const tables = new MortalTables();
    const index = new HashIndex(tables, HEADER.namesIndex, NAME_BUCKETS);
    const anyHash = fc.oneof({ arbitrary: fc.noBias(fc.integer()), weight: 100 }, fc.nat(3));
    const hashes = await fc.sample(anyHash, { seed: 1, numRuns: 5000 });
    const has = (i: number) => {
      let record = index.first(hashes[i]);
      while (record !== 0 && record !== HEAP + 2 * i) record = tables.words[record + CHAIN.next];
      return record !== 0;
    };
    hashes.forEach((hash, i) => tables.survive(() => index.insert(HEAP + 2 * i, hash), () => assert.ok(!has(i))));
    for (let i = 0; i < hashes.length; i += 2) {
      tables.survive(() => index.remove(HEAP + 2 * i), () => assert.ok(has(i)));
    }
    assert.deepEqual(hashes.map((_, i) => has(i)), hashes.map((_, i) => i % 2 === 1));
  });
});

interface Known {
  inode: number;
  lookups: number;
  handles: number[];
}

/** The node and handle tables beside plain maps. Inodes below FILES are files with hard links, the rest directories. */
class Twins {
  static readonly FILES = 4;
  readonly tables = new MortalTables();
  readonly links = new Links(this.tables);
  readonly nodes = new Nodes(this.tables, this.links);
  readonly handles = new Handles(this.tables);
  readonly known = new Map<number, Known>();
  names: { parent: number; name: string; node: number }[] = [];
  #directories = Twins.FILES;

  constructor() {
    this.tables.locked(() => this.nodes.plant());
  }

  enter(where: number, name: string, file: number): void {
    const parent = pick([FUSE_ROOT_ID, ...this.#nodes((node) => node.inode >= Twins.FILES && node.lookups > 0)], where);
    const former = this.names.find((link) => link.parent === parent && link.name === name);
    const isSameDirectory = former && file >= Twins.FILES && this.known.get(former.node)!.inode >= Twins.FILES;
    const inode = isSameDirectory
      ? this.known.get(former.node)!.inode
      : file < Twins.FILES
      ? file
      : this.#directories++;
    const [twin] = this.#nodes((node) => node.inode === inode);
    const node = this.#change(() => this.nodes.enter(parent, nameOf(name), statOf(inode), 0, "links"), !former);
    assert.ok(twin === undefined ? node > 0 && !this.known.has(node) : node === twin);
    if (twin === undefined) this.known.set(node, { inode, lookups: 0, handles: [] });
    this.known.get(node)!.lookups++;
    this.names = [...this.names.filter((link) => link !== former), { parent, name, node }];
  }

  unlink(which: number): void {
    const link = pick(this.names, which);
    if (!link) return;
    this.#change(() => this.nodes.unlink(this.links.find(link.parent, nameOf(link.name))), this.#keepsAll(link));
    this.names = this.names.filter((other) => other !== link);
  }

  forget(which: number): void {
    const node = pick(this.#nodes(({ lookups }) => lookups > 0), which);
    if (!node) return;
    this.#change(() => this.nodes.forget(node, 1), this.known.get(node)!.lookups > 1);
    this.known.get(node)!.lookups--;
  }

  open(which: number): void {
    const node = pick(this.#nodes(({ inode }) => inode < Twins.FILES), which);
    if (!node) return;
    const { handles, inode } = this.known.get(node)!;
    handles.unshift(this.#change(() => this.handles.addFile(node, 9, 0, statOf(inode), 0), true));
  }

  close(which: number): void {
    const node = pick(this.#nodes(({ handles }) => handles.length > 0), which);
    if (!node) return;
    const { handles } = this.known.get(node)!;
    this.#change(() => this.handles.removeFile(pick(handles, which)), true);
    handles.splice(which % handles.length, 1);
    this.tables.locked(() => this.nodes.releaseIfUnused(node));
  }

  /** Drops from the model what nothing refers to. */
  collect(): void {
    const isParent = (node: number) => this.names.some(({ parent }) => parent === node);
    for (let unused; (unused = this.#nodes((each, id) => !each.lookups && !each.handles.length && !isParent(id))[0]);) {
      this.known.delete(unused);
      this.names = this.names.filter(({ node }) => this.known.has(node));
    }
  }

  check(): void {
    const { nodes, links, handles, tables } = this;
    assert.equal(nodes.records.count, this.known.size + 2);
    assert.deepEqual(handles.files().sort(), [...this.known.values()].flatMap((each) => each.handles).sort());
    for (const [node, { inode, lookups, handles: open }] of this.known) {
      assert.equal(nodes.get(node, NODE.lookups), lookups);
      assert.equal(nodes.get(node, NODE.children), this.names.filter(({ parent }) => parent === node).length);
      if (inode < Twins.FILES) assert.equal(nodes.withIdentity(statOf(inode)), node);
      assert.deepEqual(chain(nodes.get(node, NODE.firstHandle), (handle) => handles.get(handle, HANDLE.next)), open);
      const own = chain(links.firstOf(node), (link) => tables.words[link + LINK.sibling]);
      assert.equal(own.length, this.names.filter((link) => link.node === node).length);
    }
    for (const link of this.names) {
      assert.equal(links.child(link.parent, nameOf(link.name)), link.node);
      const path = new PoolPath();
      const found = links.pathThrough(links.find(link.parent, nameOf(link.name)), path);
      assert.equal(found ? String(path) : null, this.#pathOf(link));
    }
  }

  #pathOf({ parent, name }: Twins["names"][0]): string | null {
    if (parent === FUSE_ROOT_ID) return String(PoolPath.of(name));
    const above = this.names.find(({ node }) => node === parent);
    const path = above && this.#pathOf(above);
    return path ? `${path}/${name}` : null;
  }

  #keepsAll({ node, parent }: Twins["names"][0]): boolean {
    return [node, parent].every((each) => this.known.get(each)?.lookups !== 0);
  }

  /** A change that frees nodes keeps its progress at checkpoints, so only the others are taken back whole. */
  #change<T>(change: () => T, isWhole: boolean): T {
    return isWhole ? this.tables.survive(change, () => this.check()) : this.tables.locked(change);
  }

  #nodes(test: (known: Known, node: number) => boolean): number[] {
    return [...this.known].filter(([node, known]) => test(known, node)).map(([node]) => node);
  }
}

function pick<T>(items: T[], index: number): T {
  return items[index % items.length];
}

function chain(first: number, next: (item: number) => number): number[] {
  return first === 0 ? [] : [first, ...chain(next(first), next)];
}

function nameOf(text: string): Name {
  return new Name(1).set(new TextEncoder().encode(text), 0, text.length);
}

function statOf(inode: number): Stat {
  return Object.assign(new Stat(), { mode: inode < Twins.FILES ? S_IFREG : S_IFDIR, nlink: 9, dev: 1, inoLow: inode });
}

describe("the node and handle tables", () => {
  it("agree with plain maps, and are as before once a change that was cut short is repaired", async () => {
    const name = fc.constantFrom("a", "b", "ab", "x".repeat(255));
    const step = fc.oneof(
      { arbitrary: fc.tuple(fc.constant("enter" as const), fc.nat(20), name, fc.nat(2 * Twins.FILES)), weight: 2 },
      { arbitrary: fc.tuple(fc.constantFrom("unlink", "forget", "forget", "open", "close"), fc.nat(20)), weight: 3 },
    );
    await fc.assert(
      fc.property(fc.array(step, { maxLength: 80, size: "max" }), (steps) => {
        const twins = new Twins();
        for (const step of steps) {
          if (step[0] === "enter") twins.enter(step[1], step[2], step[3]);
          else twins[step[0]](step[1]);
          twins.collect();
          twins.check();
        }
      }),
      RUNS,
    );
  });

  it("stay sound when the freeing of a chain of directories is cut short anywhere", () => {
    for (let writes = 1, died = true; died; writes++) {
      const { tables, nodes, links } = new Twins();
      const path = [FUSE_ROOT_ID];
      const enterAll = () => {
        for (let depth = 0; depth < 3; depth++) {
          path[depth + 1] = tables.locked(() => nodes.enter(path[depth], nameOf("d"), statOf(9 + depth), 0, "none"));
        }
      };
      const forgetAll = () => path.forEach((node) => tables.locked(() => nodes.forget(node, 9)));
      enterAll();
      tables.writesLeft = writes;
      try {
        forgetAll();
        died = false;
      } catch (error) {
        if (!(error instanceof Death)) throw error;
        tables.repair();
      }
      tables.writesLeft = Infinity;
      // The next server does the request again.
      forgetAll();
      enterAll();
      const found = new PoolPath();
      assert.ok(links.pathOf(path[3], found));
      assert.equal(String(found), String(PoolPath.of("d/d/d")));
      forgetAll();
      assert.equal(links.child(FUSE_ROOT_ID, nameOf("d")), 0);
    }
  });
});
