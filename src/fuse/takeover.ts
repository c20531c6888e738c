/** A new server's first steps, before it has a worker. The last one may have died at any instruction. */
import { close } from "../../ffi/files.ts";
import { OPCODES } from "../../ffi/fuse_protocol.ts";
import { threadExists } from "../../ffi/process.ts";
import { statOf } from "../../ffi/stat.ts";
import type { Device } from "./device.ts";
import { closeBoard } from "./fetching.ts";
import { Request } from "./request.ts";
import { Backlog } from "./state/backlog.ts";
import { Claims } from "./state/claims.ts";
import { Handles } from "./state/handles.ts";
import { HEADER } from "./state/layout.ts";
import { Links } from "./state/links.ts";
import { HELD, NODE } from "./state/node_record.ts";
import { Nodes } from "./state/nodes.ts";
import { readPublished } from "./state/published.ts";
import { ACTIVITY, healthOf, PHASE, SLOT, Slot } from "./state/slot.ts";
import type { Tables } from "./state/tables.ts";

/** Makes the tables sound, and returns the slots whose requests are still to be answered. */
export function takeOver(tables: Tables, device: Device): number[] {
  const { words } = tables;
  tables.repair();
  words[HEADER.epoch]++;
  for (const word of [HEADER.stopping, HEADER.crowded, HEADER.readers, HEADER.readersWanted, HEADER.watchdogAsleep]) {
    words[word] = 0;
  }
  readPublished(tables).knownPaths.forEach((_, id) => {
    const health = healthOf(tables, id);
    health.slow = health.stalled = false;
  });
  new Backlog(tables).retryAll();

  const unfinished: number[] = [];
  for (let index = 0; index < words[HEADER.slotsUsed]; index++) {
    const slot = new Slot(tables, index);
    closeBoard(slot);
    tables.locked(() => new Claims(tables, new Links(tables), slot).inherit());
    if (isHaunted(slot)) slot.set(SLOT.activity, ACTIVITY.busy);
    else if (reclaim(tables, device, slot)) unfinished.push(index);
  }
  return unfinished;
}

/**
 * Whether a slot's thread is one of a dead server's that is stuck in a call. The call may yet take effect, or fill the
 * slot's buffer, so its request must wait until the thread is gone.
 */
export function isHaunted(slot: Slot): boolean {
  const [process, thread] = [slot.get(SLOT.process), slot.get(SLOT.thread)];
  return thread !== 0 && process !== Deno.pid && threadExists(process, thread);
}

/** Frees the slot of a thread that is gone. Returns whether it has a request that is still to be answered. */
export function reclaim(tables: Tables, device: Device, slot: Slot): boolean {
  slot.set(SLOT.activity, ACTIVITY.vacant);
  slot.set(SLOT.thread, 0);
  slot.callingNothing();
  if (isUnfinished(slot, device)) return true;
  const claims = new Claims(tables, new Links(tables), slot);
  tables.locked(() => {
    slot.clear();
    claims.release();
    claims.thaw();
  });
  return false;
}

function isUnfinished(slot: Slot, device: Device): boolean {
  if (slot.requestLength === 0 || slot.get(SLOT.phase) === PHASE.revoked) return false;
  const { opcode, unique } = new Request(slot.request);
  if (opcode === OPCODES.FUSE_INTERRUPT) return false;
  if (opcode !== OPCODES.FUSE_FORGET && opcode !== OPCODES.FUSE_BATCH_FORGET) return device.awaits(unique);
  // The kernel sends these once and waits for nothing. Only one that was begun is sure to have arrived whole.
  return slot.get(SLOT.attempts) > 0;
}

/** Gives a node or a handle the descriptor that was held under its label. Returns whether to go on holding it. */
export function adoptDescriptor(tables: Tables, label: string, fd: number): boolean {
  const id = Number(label.split(" ")[1]);
  const nodes = new Nodes(tables, new Links(tables));
  const handles = new Handles(tables);
  // A server that was stopped in the middle of a move may not have pointed the descriptor at the copy yet.
  const stat = label.startsWith("handle") ? statOf(fd) : 0;
  return tables.locked(() => {
    if (nodes.records.has(id) && nodes.label(id) === label && nodes.get(id, NODE.kind) & HELD) {
      nodes.setRemnant(id, fd);
      return true;
    }
    const fits = typeof stat !== "number" && handles.records.has(id) && handles.label(id) === label &&
      handles.is(id, stat);
    if (fits) handles.setDescriptor(id, fd);
    else close(fd);
    return false;
  });
}
