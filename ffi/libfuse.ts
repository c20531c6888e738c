/**
 * libfuse3's low-level API: a session dispatches each request to a callback, and sends the reply.
 *
 * A callback takes only the request's handle from libfuse. It reads its arguments from the request itself, which has
 * flags that libfuse drops, and no struct whose layout differs between libfuse's versions.
 */
import { allocate, type Bytes, cString } from "./bytes.ts";
import { O_RDWR } from "./constants.ts";
import type { Fd } from "./descriptor.ts";
import { Errno, failed, type Failure, type Status } from "./errno.ts";
import { close, open, redirect } from "./files.ts";
import { addressOf, describeErrno } from "./libc.ts";
import { stringVector } from "./process.ts";

/** The place of each callback in `struct fuse_lowlevel_ops`, as a byte offset. */
export const fuse_lowlevel_ops = {
  lookup: 16,
  forget: 24,
  getattr: 32,
  setattr: 40,
  readlink: 48,
  mknod: 56,
  mkdir: 64,
  unlink: 72,
  rmdir: 80,
  symlink: 88,
  rename: 96,
  link: 104,
  open: 112,
  read: 120,
  write: 128,
  flush: 136,
  release: 144,
  fsync: 152,
  opendir: 160,
  readdir: 168,
  releasedir: 176,
  fsyncdir: 184,
  statfs: 192,
  setxattr: 200,
  getxattr: 208,
  listxattr: 216,
  removexattr: 224,
  access: 232,
  create: 240,
  ioctl: 272,
  forget_multi: 304,
  fallocate: 320,
  readdirplus: 328,
  copy_file_range: 336,
  lseek: 344,
} as const;
export const fuse_args = { argc: 0, argv: 8, sizeof: 24 } as const;
export const fuse_buf = { size: 0, mem: 16 } as const;

export type Operation = keyof typeof fuse_lowlevel_ops;

const OPS_SIZE = Math.max(...Object.values(fuse_lowlevel_ops)) + 8;
/** Room for `struct fuse_buf` in every version; it grew in 3.17. */
const FUSE_BUF_ROOM = 128;
const SONAMES = ["libfuse3.so.3", "libfuse3.so.4"];

const SYMBOLS = {
  fuse_session_new: { parameters: ["buffer", "buffer", "u64", "pointer"], result: "pointer" },
  fuse_session_mount: { parameters: ["pointer", "buffer"], result: "i32" },
  fuse_session_destroy: { parameters: ["pointer"], result: "void" },
  fuse_session_fd: { parameters: ["pointer"], result: "i32" },
  fuse_session_process_buf: { parameters: ["pointer", "buffer"], result: "void" },
  fuse_reply_buf: { parameters: ["pointer", "buffer", "u64"], result: "i32" },
  fuse_reply_err: { parameters: ["pointer", "i32"], result: "i32" },
  fuse_reply_none: { parameters: ["pointer"], result: "void" },
} as const;

type Libfuse = Deno.DynamicLibrary<typeof SYMBOLS>["symbols"];
let loaded: Libfuse | undefined;

/** Loads libfuse, or throws with what to install. */
export function loadLibfuse(): Libfuse {
  let reason = "";
  for (const soname of SONAMES) {
    try {
      return loaded ??= Deno.dlopen(soname, SYMBOLS).symbols;
    } catch (error) {
      reason ||= (error as Error).message;
    }
  }
  throw new Error(`libfuse3 is missing: install the package fuse3, as in "apt install fuse3" (${reason})`);
}

function newSession(args: string[], operations: Bytes): Deno.PointerValue {
  const argv = stringVector(["mergerfs", ...args]);
  // The struct refers to the vector, so that the collector cannot take it during the call.
  const packed = Object.assign(allocate(fuse_args.sizeof), { argv });
  const view = new DataView(packed.buffer);
  view.setInt32(fuse_args.argc, args.length + 1, true);
  view.setBigUint64(fuse_args.argv, addressOf(argv), true);
  return loadLibfuse().fuse_session_new(packed, operations, BigInt(OPS_SIZE), null);
}

/** Mounts through `fusermount3`, as an ordinary user must. Returns the device, or fails after libfuse has said why not. */
export function mountAsUser(mountpoint: string, options: string): Fd | Failure {
  const libfuse = loadLibfuse();
  const session = newSession(["-o", options], allocate(OPS_SIZE));
  if (session === null || libfuse.fuse_session_mount(session, cString(mountpoint)) !== 0) return Errno.EPERM;
  return libfuse.fuse_session_fd(session) as Fd;
}

/** One thread's session on a mounted pool. Callbacks run on the thread that made them, so each worker has its own. */
export class FuseSession {
  readonly #libfuse = loadLibfuse();
  readonly #session: Deno.PointerValue;
  /** libfuse calls them for as long as the thread lives. */
  readonly #callbacks: { close(): void }[] = [];
  readonly #buffer = allocate(FUSE_BUF_ROOM);
  readonly #bufferSize = new Int32Array(this.#buffer.buffer, fuse_buf.size, 1);
  /** libfuse's handle of the request in hand. It is freed by the reply. */
  #request: Deno.PointerValue = null;

  /**
   * @param init The kernel's INIT request, which has been answered already.
   * @param requests Where every later request will be.
   * @param callbacks Each must end in exactly one of the three replies.
   */
  constructor(device: Fd, init: Bytes, requests: Bytes, callbacks: Record<Operation, () => void>) {
    const operations = allocate(OPS_SIZE);
    const slots = new BigUint64Array(operations.buffer);
    for (const [name, offset] of Object.entries(fuse_lowlevel_ops)) {
      const run = callbacks[name as Operation];
      const callback = new Deno.UnsafeCallback({ parameters: ["pointer"], result: "void" }, (request) => {
        this.#request = request;
        run();
      });
      this.#callbacks.push(callback);
      slots[offset / 8] = BigInt(Deno.UnsafePointer.value(callback.pointer));
    }
    this.#session = newSession([], operations);

    // A session serves nothing before it has seen INIT. Its own answer to that goes to /dev/null.
    const fd = open("/dev/null", O_RDWR);
    if (failed(fd)) throw new Error(`cannot open /dev/null: ${describeErrno(fd)}`);
    if (this.#session === null || this.#libfuse.fuse_session_mount(this.#session, cString(`/dev/fd/${fd}`)) !== 0) {
      close(fd);
      throw new Error("libfuse refused to start a session; version 3.10 or later is needed");
    }
    this.#pointAt(init);
    this.dispatch(init.length);
    redirect(device, fd);
    this.#pointAt(requests);
  }

  /** Closes the session's own descriptor of the device. The mount stays. */
  close(): void {
    this.#libfuse.fuse_session_destroy(this.#session);
    for (const callback of this.#callbacks) callback.close();
  }

  /** Runs the callback for the request that has been read. libfuse answers those that have none with ENOSYS. */
  dispatch(length: number): void {
    this.#bufferSize[0] = length;
    this.#libfuse.fuse_session_process_buf(this.#session, this.#buffer);
  }

  /** Fails with ENOENT if the kernel no longer waits for the answer. */
  reply(body: Bytes, length: number): Status {
    return this.#libfuse.fuse_reply_buf(this.#request, body, BigInt(length)) as Status;
  }

  replyFailure(failure: number): Status {
    return this.#libfuse.fuse_reply_err(this.#request, -failure) as Status;
  }

  replyNothing(): void {
    this.#libfuse.fuse_reply_none(this.#request);
  }

  #pointAt(bytes: Bytes): void {
    new DataView(this.#buffer.buffer).setBigUint64(fuse_buf.mem, addressOf(bytes), true);
  }
}
