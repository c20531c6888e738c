/** `mergerfs upgrade`: asks a pool's supervisor to hand over to the executable of this process. */
import { allocate, decodeName } from "../../ffi/bytes.ts";
import { O_NOFOLLOW, O_PATH, O_RDWR, PATH_MAX } from "../../ffi/constants.ts";
import type { Fd } from "../../ffi/descriptor.ts";
import { Errno, failed, type Failure } from "../../ffi/errno.ts";
import { close, open, readLink } from "../../ffi/files.ts";
import { sleep } from "../../ffi/memory.ts";
import { descriptorsOfProcess, kill, SIGUSR2, watchProcess } from "../../ffi/process.ts";
import { isReadable } from "../../ffi/socket.ts";
import { readAttribute } from "../../ffi/xattr.ts";
import { quote } from "../config/error.ts";
import type { Lifecycle } from "../state/lifecycle.ts";
import { type PoolReport, STATUS_KEY } from "../state/report.ts";
import { SharedState } from "../state/shared_state.ts";
import { CONTROL_FILE } from "../union/reserved.ts";

const LOOK_MILLISECONDS = 100;

/** Returns once the new executable serves. Throws if the old one serves on. */
export function upgradePool(mountpoint: string): void {
  const refuse = (reason: string): Error => new Error(`${quote(mountpoint)} is not upgraded, and serves on: ${reason}`);
  const status = readAttribute(`${mountpoint}/${CONTROL_FILE}`, `user.mergerfs.${STATUS_KEY}`);
  if (failed(status)) {
    throw refuse("it has xattr=nosys, or another program serves it. Mount over it with -o lazy-umount-mountpoint");
  }
  const { supervisor } = JSON.parse(decodeName(status)) as PoolReport;
  const watch = watchProcess(supervisor);
  const state = failed(watch) ? watch : openStateOf(supervisor);
  if (failed(watch) || failed(state)) {
    throw refuse(
      `its supervisor, process ${supervisor}, is gone or not yours. Run this as root, with sudo, where it runs`,
    );
  }
  let lifecycle: Lifecycle;
  try {
    lifecycle = SharedState.open(state).lifecycle;
  } catch (error) {
    throw refuse(`${(error as Error).message}. Mount over it with -o lazy-umount-mountpoint`);
  }

  while (!lifecycle.isSupervising && !isReadable(watch)) sleep(LOOK_MILLISECONDS / 10);
  const earlier = lifecycle.upgrader;
  if (earlier !== null && !failed(watchProcess(earlier))) throw refuse(`process ${earlier} is upgrading it already`);
  if (!lifecycle.requestUpgrade(earlier)) {
    throw refuse("another upgrade has begun");
  }
  kill(supervisor, SIGUSR2);
  let hasTakenOver: boolean | null;
  while ((hasTakenOver = lifecycle.awaitUpgrade(LOOK_MILLISECONDS)) === null) {
    if (isReadable(watch)) {
      throw new Error(`the supervisor of ${quote(mountpoint)} ended during the upgrade: see its log`);
    }
  }
  if (!hasTakenOver) throw refuse(`this executable cannot take over, as ${lifecycle.failure}`);
}

/** The supervisor's tables. The kernel lets only root and the process's own user open them. */
function openStateOf(pid: number): Fd | Failure {
  const target = allocate(PATH_MAX);
  const found = descriptorsOfProcess(pid).find((fd) => {
    const link = open(`/proc/${pid}/fd/${fd}`, O_PATH | O_NOFOLLOW);
    if (failed(link)) return false;
    const length = Math.max(0, readLink(link, target));
    close(link);
    return decodeName(target.subarray(0, length)).startsWith(`/memfd:${SharedState.FILE_NAME} `);
  });
  return found === undefined ? Errno.ENOENT : open(`/proc/${pid}/fd/${found}`, O_RDWR);
}
