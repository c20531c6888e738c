/** `moveonenospc`: moves an open file to a branch that has room for it to grow. */
import { cString } from "../../../ffi/bytes.ts";
import { O_RDWR, O_TMPFILE } from "../../../ffi/constants.ts";
import { describeErrno, ENOSPC, type Failure } from "../../../ffi/errno.ts";
import { openAt } from "../../../ffi/files.ts";
import { statOf } from "../../../ffi/stat.ts";
import type { Branch } from "../../branches/branch.ts";
import { diskOf } from "../../branches/mounts.ts";
import { PoolPath } from "../../branches/path.ts";
import { place } from "../../policies/placement.ts";
import { POLICIES, type Policy } from "../../policies/table.ts";
import { Copy } from "../../union/copy.ts";
import { examine } from "../../union/locate.ts";
import { Access } from "../../union/move/access.ts";
import { bytesNeeded } from "../../union/move/contents.ts";
import { nameOf } from "../../union/move/directories.ts";
import type { Outcome } from "../../union/move/journal.ts";
import { fill } from "../../union/move/staging.ts";
import { wouldShadow } from "../../union/move/shown.ts";
import type { Context } from "../context.ts";
import { pathsOf } from "../reopen.ts";
import { HANDLE } from "../state/handles.ts";
import { HEADER } from "../state/layout.ts";
import { moveFrozen, whileFrozen } from "./job.ts";
import { handlesOn, isPassedThrough, redirectUsers } from "./users.ts";

const REASONS: Record<Exclude<Outcome, number | "done">, string> = {
  busy: "it is open for writing outside the pool, or with passthrough, which passthrough.io=off prevents",
  linked: "it has other hard links, which a move would split; mergerfs balance moves them together",
  changed: "it was changed on its branch meanwhile",
  exists: "another branch has a file of that name, and no other has room",
  exposed: "its directory is more private on this branch than on the others",
  shadowed: "a different copy on another branch would take its place",
};

/** Whether the handle's file is now on another branch, with room for `bytes` more. It gives up the request's claims. */
export function moveForRoom(c: Context, handle: number, bytes: number): boolean {
  const { pool, handles } = c;
  const policy = pool.settings.moveOnEnospc;
  if (policy === false) return false;
  const key = handles.keyOf(handle);
  const node = handles.get(handle, HANDLE.node);
  return whileFrozen(c, key, () => {
    // Another writer met the same full disk, and has moved the file.
    if (handles.keyOf(handle) !== key) return true;
    const fd = handles.descriptorOf(handle);
    const stat = statOf(fd);
    if (typeof stat === "number") return false;
    const source = new Copy(pool.branchById(handles.get(handle, HANDLE.branch)), fd, stat);
    const names = namesOf(c, node, source);
    const subject = names[0] ?? "a file with no name";
    const moved = moveToRoom(c, POLICIES[policy], source, names, bytes, () => namesOf(c, node, source));
    if (typeof moved === "object") {
      pool.log.info(`moved ${subject} from ${source.branch.path} to ${moved.path}, as its branch is full`);
      return true;
    }
    const reason = moved === -ENOSPC
      ? "no other RW branch has room for it above minfreespace"
      : typeof moved === "number"
      ? describeErrno(moved)
      : REASONS[moved];
    pool.log.warn(`cannot move ${subject} off the full branch ${source.branch.path}: ${reason}`, `no move: ${reason}`);
    // A copy that could not be taken back may be the one in use now.
    return handles.keyOf(handle) !== key;
  });
}

function moveToRoom(
  c: Context,
  policy: Policy,
  source: Copy,
  names: string[],
  bytes: number,
  namesNow: () => string[],
): Branch | Exclude<Outcome, "done"> {
  const { pool } = c;
  if (c.locked(() => isPassedThrough(c, handlesOn(c, source.stat)))) return "busy";
  if (names.length !== source.stat.nlink) return names.length === 0 && source.stat.nlink === 1 ? "changed" : "linked";
  const paths = names.map(PoolPath.of);
  const obstacles = pool.branches.map((branch) => obstacleOn(c, branch, source, paths));
  const ruledOut = pool.branches.filter((_, i) => obstacles[i] !== null);
  pool.spaces.clear();
  for (let last: Exclude<Outcome, "done"> = obstacles.find((each) => typeof each === "string") ?? -ENOSPC;;) {
    const demands = { bytes: bytesNeeded(source.stat) + bytes, ruledOut };
    const [to] = place(pool, policy, paths[0] ?? PoolPath.of("nameless"), demands).chosen;
    if (!to) return last;
    const outcome = names.length > 0 ? moveFrozen(c, source, to, namesNow) : moveNameless(c, source, to);
    if (outcome === "done") return to;
    if (typeof outcome !== "number" || obstacleOn(c, to, source, paths) === "exists") return outcome;
    last = outcome;
    ruledOut.push(to);
  }
}

/** Why a branch cannot take the file whatever room it has, or null. */
function obstacleOn(
  { pool }: Context,
  branch: Branch,
  source: Copy,
  paths: PoolPath[],
): "exists" | "shadowed" | "exposed" | Failure | null {
  if (branch === source.branch || branch.health.stalled || branch.isAbsent()) return -ENOSPC;
  const mark = pool.opened.mark;
  try {
    const root = examine(pool, branch, new PoolPath());
    if (typeof root === "number" || diskOf(root.stat) === diskOf(source.stat)) return -ENOSPC;
    if (paths.some((path) => typeof examine(pool, branch, path) !== "number")) return "exists";
    if (paths.some((path) => wouldShadow(pool, source.branch, branch, path))) return "shadowed";
    const access = new Access(pool);
    return paths.some((path) => access.opensUp(source.branch, branch, nameOf(`${path}`).directory)) ? "exposed" : null;
  } finally {
    pool.opened.closeFrom(mark);
  }
}

/** Those of the file's hard links that the kernel knows of. */
function namesOf(c: Context, own: number, { stat, branch }: Copy): string[] {
  const paths = c.locked(() => {
    const nodes = new Set([own]);
    for (let node = 0; (node = c.nodes.withIdentity(stat, node)) !== 0;) nodes.add(node);
    return [...nodes].flatMap((node) => pathsOf(c, node));
  });
  // The switch checks a single name, with no rename of its directory under way.
  if (stat.nlink === 1 && paths.length === 1) return [String(paths[0])];
  const mark = c.pool.opened.mark;
  const names = paths.filter((path) => {
    const copy = examine(c.pool, branch, path);
    c.pool.opened.closeFrom(mark);
    return typeof copy !== "number" && copy.stat.sameInode(stat);
  });
  return [...new Set(names.map(String))];
}

/** A file that has no name needs no journal: a crash leaves nothing of its copy. */
function moveNameless(c: Context, source: Copy, to: Branch): Outcome {
  const { pool } = c;
  const root = pool.opened.own(to.openRoot());
  const fd = root < 0 ? root : pool.opened.own(openAt(root, cString("."), O_TMPFILE | O_RDWR, 0o600));
  c.slot.callingNothing();
  const copy = (fd < 0 ? fd : fill(source, fd)) || statOf(fd);
  if (typeof copy === "number") return copy;
  redirectUsers(c, c.locked(() => handlesOn(c, source.stat)), source.stat, copy, to, () => fd);
  c.locked(() => c.tables.add(HEADER.moves, 1));
  return "done";
}
