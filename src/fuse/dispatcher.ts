import type { Bytes } from "../../ffi/bytes.ts";
import { describeErrno, EIO, ELOOP, ENODEV, ENOENT, ENOSYS, type Failure } from "../../ffi/errno.ts";
import { fuse_in_header, OPCODES } from "../../ffi/fuse_protocol.ts";
import { FuseSession, type Operation as OperationName } from "../../ffi/libfuse.ts";
import { ioPriorityOf, setIoPriority } from "../../ffi/scheduling.ts";
import { forKernel } from "../errors/for_kernel.ts";
import type { Context, Operation } from "./context.ts";
import { CONTROL_OPERATIONS } from "./control/file.ts";
import { syncBranches } from "./durability.ts";
import { resumeJob } from "./moving/job.ts";
import { OPERATIONS, REVOCABLE } from "./operations/table.ts";
import { tmpfile } from "./operations/open.ts";
import { Backlog } from "./state/backlog.ts";
import { HEADER } from "./state/layout.ts";
import { CONTROL_NODE } from "./state/node_record.ts";
import { Deferred, PHASE, Revoked, SLOT, slotAt } from "./state/slot.ts";
import { describeRequest } from "./trace.ts";

/** A request that has been in hand at this many deaths is taken to be their cause. */
const MOST_ATTEMPTS = 8;

const XATTR_OPCODES: readonly number[] = [
  OPCODES.FUSE_GETXATTR,
  OPCODES.FUSE_LISTXATTR,
  OPCODES.FUSE_SETXATTR,
  OPCODES.FUSE_REMOVEXATTR,
];

/** `xattr=nosys` is the one use of ENOSYS that is meant to stop the kernel from asking again. */
function turnsAttributesOff({ pool, request }: Context, failure: Failure): boolean {
  return failure === -ENOSYS && pool.settings.xattr === "nosys" && XATTR_OPCODES.includes(request.opcode);
}

function syncfs({ pool }: Context): number {
  pool.caller.useDaemon();
  return syncBranches(pool);
}

/** Takes each request from libfuse to its operation. It is the one place that replies. */
export class Dispatcher {
  readonly #session: FuseSession;
  readonly #opcodeAt: number;
  #ioPriority = 0;

  constructor(private readonly c: Context, init: Bytes, private readonly trace: (line: string) => void) {
    const callbacks = Object.entries(OPERATIONS).map(([name, operation]) => {
      const onControl = CONTROL_OPERATIONS[name as OperationName] ?? operation;
      const revocable = REVOCABLE.includes(name);
      const answers = !name.startsWith("forget");
      return [name, () => this.#run(c.request.node === CONTROL_NODE ? onControl : operation, revocable, answers)];
    });
    this.#session = new FuseSession(c.device.fd, init, c.slot.request, Object.fromEntries(callbacks));
    this.#opcodeAt = c.slot.requestAt + (fuse_in_header.opcode >> 2);
  }

  /** Serves the request that is in the slot, and empties the slot. */
  serve(): void {
    const { slot, request, device, tables } = this.c;
    slot.set(SLOT.attempts, slot.get(SLOT.attempts) + 1);
    if (request.opcode === OPCODES.FUSE_INTERRUPT) {
      device.declineInterrupts(request.unique);
    } else if (slot.get(SLOT.attempts) > MOST_ATTEMPTS + 1) {
      // Not even the refusal got out through libfuse.
      this.c.locked(() => this.c.claims.release());
      this.c.locked(() => this.c.claims.thaw());
      device.fail(request.unique);
    } else if (request.opcode === OPCODES.FUSE_SYNCFS) {
      // Not every libfuse that we run on has a callback for it.
      device.answer(request.unique, this.#resultOf(syncfs, false));
      this.c.pool.opened.closeFrom(0);
    } else {
      // libfuse before 3.17 has no callback for it, and a CREATE has the same arguments.
      if (request.opcode === OPCODES.FUSE_TMPFILE) {
        slot.set(SLOT.isTmpfile, 1);
        tables.words[this.#opcodeAt] = OPCODES.FUSE_CREATE;
      }
      this.#session.dispatch(slot.requestLength);
    }
    slot.clear();
  }

  close(): void {
    this.#session.close();
  }

  #run(operation: Operation, revocable: boolean, answers: boolean): void {
    const { c } = this;
    const result = this.#resultOf(operation, revocable);
    if (!answers || c.slot.get(SLOT.phase) === PHASE.revoked) this.#session.replyNothing();
    else {
      const status = result < 0 ? this.#session.replyFailure(result) : this.#session.reply(c.slot.reply, result);
      // With these two, nobody waits for the answer any more.
      if (status < 0 && status !== -ENOENT && status !== -ENODEV) this.#answerAgain(result, status);
    }
    // The caller takes longer to wake than this does.
    c.pool.opened.closeFrom(0);
  }

  #answerAgain(result: number, refusal: Failure): void {
    const { pool, request, device } = this.c;
    const reason = `the kernel refused the reply (${describeErrno(refusal)}), so the request fails with EIO`;
    pool.log.warn(`${describeRequest(request, result)}: ${reason}`, "refused reply");
    device.fail(request.unique);
  }

  /** Carries the operation out, unless an earlier server did. */
  #resultOf(operation: Operation, revocable: boolean): number {
    const { c } = this;
    const { slot } = c;
    if (slot.get(SLOT.phase) !== PHASE.answered) {
      if (!revocable) slot.set(SLOT.phase, PHASE.committed);
      const result = this.#attempt(slot.get(SLOT.isTmpfile) ? tmpfile : operation, revocable);
      slot.wary = false;
      slot.callingNothing();
      c.tables.lock();
      c.claims.release();
      slot.set(SLOT.result, result >= 0 || turnsAttributesOff(c, result) ? result : forKernel(result));
      if (slot.get(SLOT.phase) !== PHASE.revoked) slot.set(SLOT.phase, PHASE.answered);
      c.unlock();
    }
    const result = slot.get(SLOT.result);
    if (c.pool.settings.debug) this.trace(describeRequest(c.request, result));
    return result;
  }

  #attempt(operation: Operation, reachesByPath: boolean): number {
    const { c } = this;
    const { slot, request } = c;
    const attempts = slot.get(SLOT.attempts) - 1;
    try {
      c.refresh();
      const { pool } = c;
      const pid = request.header(fuse_in_header.pid);
      pool.caller.set(request.header(fuse_in_header.uid), request.header(fuse_in_header.gid), pid);
      pool.repeating = attempts > 0;
      pool.faulted = null;
      slot.wary = attempts === 0 && c.tables.words[HEADER.crowded] !== 0;
      if (reachesByPath) pool.caller.useDaemon();
      if (reachesByPath && this.#isOurThread(pid)) return this.#refuseLoop();
      if (pool.settings.proxyIoprio || this.#ioPriority !== 0) {
        this.#adoptIoPriority(pool.settings.proxyIoprio ? pid : 0);
      }
      if (attempts > 0) resumeJob(c);
      if (attempts < MOST_ATTEMPTS) return operation(c);
      c.pool.log.warn(`${describeRequest(request, -EIO)}: the server died ${attempts} times while it had this request`);
    } catch (error) {
      c.tables.abandonChange();
      c.nodes.leftovers.length = 0;
      if (error instanceof Revoked) return -EIO;
      if (error instanceof Deferred) return this.#defer();
      const cause = error instanceof Error ? error.stack : error;
      c.pool.log.warn(`${describeRequest(request, -EIO)}: this is a bug, please report it: ${cause}`, "bug");
    }
    c.tables.locked(() => c.claims.thaw());
    return -EIO;
  }

  #defer(): number {
    const { tables, slot } = this.c;
    const backlog = new Backlog(tables);
    tables.locked(() => slot.get(SLOT.phase) === PHASE.revoked || backlog.add(slot, false));
    return -EIO;
  }

  #isOurThread(pid: number): boolean {
    const { words } = this.c.tables;
    if (pid === 0) return false;
    for (let index = words[HEADER.slotsUsed] - 1; index >= 0; index--) {
      if (words[slotAt(index) + SLOT.thread] === pid) return true;
    }
    return false;
  }

  #refuseLoop(): number {
    this.c.pool.log.warn("a branch or a symlink on one leads back into the pool, and is not followed");
    return -ELOOP;
  }

  #adoptIoPriority(pid: number): void {
    const priority = pid === 0 ? 0 : Math.max(0, ioPriorityOf(pid));
    if (priority !== this.#ioPriority) setIoPriority(this.#ioPriority = priority);
  }
}
