/** Who has the files of a move open, and how they come to have the copies. */
import { O_PATH } from "../../../ffi/constants.ts";
import { ENOENT, type Failure } from "../../../ffi/errno.ts";
import { close, redirect as redirectDescriptor } from "../../../ffi/files.ts";
import type { Stat } from "../../../ffi/stat.ts";
import type { Branch } from "../../branches/branch.ts";
import { PoolPath } from "../../branches/path.ts";
import type { Copy } from "../../union/copy.ts";
import { examine } from "../../union/locate.ts";
import type { Outcome } from "../../union/move/journal.ts";
import type { Users } from "../../union/move/participants.ts";
import type { Context } from "../context.ts";
import { reopenAs } from "../reopen.ts";
import { HANDLE } from "../state/handles.ts";
import { WRITER_BUCKETS, WRITERS } from "../state/layout.ts";
import { HELD, keyOfStat, NODE } from "../state/node_record.ts";

let writers: Float64Array | undefined;

function lastWriters({ tables }: Context): Float64Array {
  return writers ??= new Float64Array(tables.memory, WRITERS * 4, WRITER_BUCKETS);
}

/** Notes that a file was open for writing until now. A write through a mapping need not show in its mtime. */
export function noteWriter(c: Context, key: number): void {
  lastWriters(c)[key & (WRITER_BUCKETS - 1)] = Date.now();
}

/** The handles on a file. Needs the lock. */
export function handlesOn({ handles }: Context, file: Stat, among: number[] = handles.files()): number[] {
  return among.filter((handle) =>
    handles.records.has(handle) && handles.get(handle, HANDLE.node) !== 0 && handles.is(handle, file)
  );
}

/** Whether the kernel reads a file behind our back, from a copy that we cannot change. Needs the lock. */
export function isPassedThrough({ nodes, handles }: Context, open: number[]): boolean {
  return open.some((handle) => nodes.get(handles.get(handle, HANDLE.node), NODE.backing) !== 0);
}

/** The users of the files of some steps. Their names must be claimed first, so that nobody else can open them. */
export class OpenFiles implements Users {
  readonly #byKey: Map<number, number[]>;

  /** @param copiedSince When the copying began, or null if the daemon has held every writer back since. */
  constructor(
    private readonly c: Context,
    private readonly copiedSince: number | null,
  ) {
    this.#byKey = c.locked(() => Map.groupBy(c.handles.files(), (handle) => c.handles.keyOf(handle)));
  }

  objection(source: Stat, follows: boolean): Outcome | null {
    const { c, copiedSince } = this;
    return c.locked(() => {
      const open = handlesOn(c, source, this.#byKey.get(keyOfStat(source)) ?? []);
      if (follows ? isPassedThrough(c, open) : open.length > 0) return "busy";
      if (copiedSince === null) return null;
      const written = lastWriters(c)[keyOfStat(source) & (WRITER_BUCKETS - 1)] >= copiedSince;
      const moving = c.claims.isFrozen(keyOfStat(source));
      return written || moving || open.some((handle) => c.handles.writes(handle)) ? "changed" : null;
    });
  }

  redirect(source: Stat, copy: Stat, branch: Branch, name: string): boolean {
    const { c } = this;
    const open = [...new Set([source, copy].flatMap((file) => this.#byKey.get(keyOfStat(file)) ?? []))];
    if (open.length > 0) this.#byKey.set(keyOfStat(copy), open);
    const mark = c.pool.opened.mark;
    let found: Copy | Failure | undefined;
    redirectUsers(c, open, source, copy, branch, () => {
      found ??= examine(c.pool, branch, PoolPath.of(name));
      return typeof found === "number" ? found : found.stat.sameInode(copy) ? found.fd : -ENOENT;
    });
    c.pool.opened.closeFrom(mark);
    return open.length > 0;
  }
}

/**
 * Points the nodes of `source`, and those of `open` that have it, at `copy`. Each descriptor keeps its number, so a
 * read in flight gets one file or the other, and the two are equal.
 */
export function redirectUsers(
  c: Context,
  open: number[],
  source: Stat,
  copy: Stat,
  branch: Branch,
  openCopy: () => number,
): void {
  const { nodes, handles } = c;
  const repoint = (fd: number, flags: number): boolean => {
    const fresh = openCopy() < 0 ? -ENOENT : reopenAs(openCopy(), flags);
    return fresh >= 0 && Math.min(redirectDescriptor(fresh, fd), close(fresh)) === 0;
  };
  c.lock();
  c.claims.freezeCopy(keyOfStat(copy));
  const following = handlesOn(c, source, open);
  if (following.length === 0 && nodes.withIdentity(source, 0) === 0) return c.unlock();
  // A file that has lost its name is in no index.
  const moved = new Set(
    following.map((handle) => handles.get(handle, HANDLE.node)).filter((node) => nodes.is(node, source)),
  );
  for (let node = 0; (node = nodes.withIdentity(source, node)) !== 0;) moved.add(node);
  for (const node of moved) {
    nodes.set(node, NODE.movedFrom, nodes.get(node, NODE.branch) + 1);
    nodes.identify(node, copy, branch.id);
  }
  for (const handle of following) handles.identify(handle, copy, branch.id);
  const labels = new Map([...moved].map((node) => [node, nodes.label(node)]));
  c.unlock();

  for (const handle of following) {
    const isOpen = (): boolean => handlesOn(c, copy, [handle]).length > 0;
    c.lock();
    const fd = isOpen() ? handles.descriptorOf(handle) : -1;
    const flags = handles.get(handle, HANDLE.flags);
    c.claims.borrow(fd);
    c.unlock();
    const repointed = fd < 0 || repoint(fd, flags);
    c.locked(() => {
      // It will be opened again when it is next wanted. A read may be using the old descriptor, so that stays open.
      if (!repointed && isOpen()) handles.set(handle, HANDLE.epoch, 0);
      c.claims.giveBack();
    });
  }
  for (const [node, label] of labels) {
    c.lock();
    const isLive = nodes.records.has(node) && nodes.label(node) === label;
    const remnant = isLive ? nodes.remnantOf(node) : -1;
    const isHeld = isLive && (nodes.get(node, NODE.kind) & HELD) !== 0;
    c.claims.borrow(remnant);
    c.unlock();
    if (remnant >= 0) repoint(remnant, O_PATH);
    if (isHeld && openCopy() >= 0) c.holder.hold(label, openCopy());
    c.locked(() => c.claims.giveBack());
    c.device.invalidate(node);
  }
}
