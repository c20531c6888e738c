/** `mergerfs upgrade`: asks a pool's supervisor to hand over to the executable of this process. */
import { allocate, decodeName } from "../../ffi/bytes.ts";
import { O_DIRECTORY, O_NOFOLLOW, O_PATH, O_RDONLY, O_RDWR, PATH_MAX } from "../../ffi/constants.ts";
import { close, open, readLink } from "../../ffi/files.ts";
import { Futex, sleep } from "../../ffi/memory.ts";
import { kill, SIGUSR2, watchProcess } from "../../ffi/process.ts";
import { isReadable } from "../../ffi/socket.ts";
import { readAttribute } from "../../ffi/xattr.ts";
import { quote } from "../config/error.ts";
import { type PoolReport, STATUS_KEY } from "../fuse/report.ts";
import { HEADER, STATE_NAME, UPGRADE_DONE } from "../fuse/state/layout.ts";
import type { Tables } from "../fuse/state/tables.ts";
import { namesIn } from "../union/entries.ts";
import { CONTROL_FILE } from "../union/reserved.ts";
import { loadFailure, openState } from "./state_file.ts";

const LOOK_MILLISECONDS = 100;

/** Returns once the new executable serves. Throws if the old one serves on. */
export function upgradePool(mountpoint: string): void {
  const refuse = (reason: string): Error => new Error(`${quote(mountpoint)} is not upgraded, and serves on: ${reason}`);
  const status = readAttribute(`${mountpoint}/${CONTROL_FILE}`, `user.mergerfs.${STATUS_KEY}`);
  if (typeof status === "number") {
    throw refuse("it has xattr=nosys, or another program serves it. Mount over it with -o lazy-umount-mountpoint");
  }
  const { supervisor } = JSON.parse(decodeName(status)) as PoolReport;
  const watch = watchProcess(supervisor);
  const state = watch < 0 ? watch : openStateOf(supervisor);
  if (state < 0) {
    throw refuse(`its supervisor, process ${supervisor}, is gone or not yours. Run this as root, where it runs`);
  }
  let tables: Tables;
  try {
    tables = openState(state);
  } catch (error) {
    throw refuse(`${(error as Error).message}. Mount over it with -o lazy-umount-mountpoint`);
  }

  const { words } = tables;
  while (words[HEADER.supervising] === 0 && !isReadable(watch)) sleep(LOOK_MILLISECONDS / 10);
  const earlier = words[HEADER.upgrade];
  if (earlier > 0 && watchProcess(earlier) >= 0) throw refuse(`process ${earlier} is upgrading it already`);
  if (Atomics.compareExchange(words, HEADER.upgrade, earlier, Deno.pid) !== earlier) {
    throw refuse("another upgrade has begun");
  }
  kill(supervisor, SIGUSR2);
  const outcome = new Futex(words, HEADER.upgrade);
  while (outcome.value === Deno.pid) {
    if (isReadable(watch)) {
      throw new Error(`the supervisor of ${quote(mountpoint)} ended during the upgrade: see its log`);
    }
    outcome.wait(Deno.pid, LOOK_MILLISECONDS);
  }
  if (outcome.value !== UPGRADE_DONE) throw refuse(`this executable cannot take over, as ${loadFailure(tables)}`);
}

/** The supervisor's tables. The kernel lets only root and the process's own user open them. */
function openStateOf(pid: number): number {
  const directory = open(`/proc/${pid}/fd`, O_RDONLY | O_DIRECTORY);
  const names = directory < 0 ? directory : namesIn(directory);
  const target = allocate(PATH_MAX);
  const found = typeof names === "number" ? undefined : names.find((name) => {
    const link = open(`/proc/${pid}/fd/${name}`, O_PATH | O_NOFOLLOW);
    const length = link < 0 ? 0 : Math.max(0, readLink(link, target));
    if (link >= 0) close(link);
    return decodeName(target.subarray(0, length)).startsWith(`/memfd:${STATE_NAME} `);
  });
  return found === undefined ? -1 : open(`/proc/${pid}/fd/${found}`, O_RDWR);
}
