/**
 * System calls that Deno lacks, bound apart from the product's own `ffi/` so that a mistake there cannot hide itself.
 * A failure throws an error that `assertErrno` understands. Paths are text or bytes; descriptors are numbers.
 *
 * @module
 */
import { errnoName } from "./errno.ts";

/** A name that need not be valid UTF-8. */
export type Bytes = string | Uint8Array;

const ARM = Deno.build.arch === "aarch64";
export const O_RDONLY = 0, O_WRONLY = 1, O_RDWR = 2, O_CREAT = 0o100, O_EXCL = 0o200, O_TRUNC = 0o1000;
export const O_APPEND = 0o2000, O_NONBLOCK = 0o4000, O_NOATIME = 0o1000000, O_SYNC = 0o4010000, O_PATH = 0o10000000;
export const O_DIRECT = ARM ? 0o200000 : 0o40000, O_DIRECTORY = ARM ? 0o40000 : 0o200000;
export const O_NOFOLLOW = ARM ? 0o100000 : 0o400000, O_TMPFILE = 0o20000000 | O_DIRECTORY;
export const RENAME_NOREPLACE = 1, RENAME_EXCHANGE = 2, RENAME_WHITEOUT = 4;
export const XATTR_CREATE = 1, XATTR_REPLACE = 2;
export const FALLOC_FL_KEEP_SIZE = 1, FALLOC_FL_PUNCH_HOLE = 2, FALLOC_FL_ZERO_RANGE = 16;
export const SEEK_SET = 0, SEEK_CUR = 1, SEEK_END = 2, SEEK_DATA = 3, SEEK_HOLE = 4;
export const LOCK_SH = 1, LOCK_EX = 2, LOCK_NB = 4, LOCK_UN = 8;
export const F_RDLCK = 0, F_WRLCK = 1, F_UNLCK = 2;
export const F_OK = 0, X_OK = 1, W_OK = 2, R_OK = 4;
export const FS_IOC_GETFLAGS = 0x80086601, FS_IOC_SETFLAGS = 0x40086602;
export const MNT_FORCE = 1, MNT_DETACH = 2;
export const MS_RDONLY = 1, MS_REMOUNT = 32, MS_BIND = 4096, MS_MOVE = 8192;
const O_CLOEXEC = 0o2000000, F_OFD_SETLK = 37;
const AT_FDCWD = -100, AT_SYMLINK_NOFOLLOW = 0x100, AT_SYMLINK_FOLLOW = 0x400, AT_EMPTY_PATH = 0x1000;
const AT_STATX_FORCE_SYNC = 0x2000, STATX_BASIC_STATS = 0x7ff;
const PROT_READ = 1, PROT_WRITE = 2, MAP_SHARED = 1, MS_SYNC = 4;
const XATTR_SIZE_MAX = 65536, MAX_HANDLE_SZ = 128;

// deno-fmt-ignore
const FUNCTIONS = {
  i32: [
    "access", "close", "fallocate", "fchmod", "fchown", "fcntl", "flock", "fsync", "ftruncate", "ioctl", "linkat",
    "lremovexattr", "lsetxattr", "mkdir", "mknod", "msync", "munmap", "name_to_handle_at", "open", "open_by_handle_at",
    "renameat2", "rmdir", "statvfs", "statx", "symlink", "truncate", "umount2", "unlink", "mount", "syncfs",
  ],
  i64: [
    "copy_file_range", "getdents64", "lgetxattr", "llistxattr", "lseek", "mmap", "pread", "pwrite", "readlink", "write",
  ],
} as const;

// Every argument above is an integer or a pointer in a register, so one signature serves them all.
const parameters = ["i64", "i64", "i64", "i64", "i64", "i64"] as const;
const libc = Deno.dlopen("libc.so.6", {
  ...Object.fromEntries(
    (["i32", "i64"] as const).flatMap((result) => FUNCTIONS[result].map((name) => [name, { parameters, result }])),
  ),
  __errno_location: { parameters: [], result: "pointer" },
}).symbols;
const errno = new Int32Array(Deno.UnsafePointerView.getArrayBuffer(libc.__errno_location()!, 4));

const [encoder, decoder] = [new TextEncoder(), new TextDecoder()];
const bytes = (value: Bytes): Uint8Array => typeof value === "string" ? encoder.encode(value) : value;
const text = (value: Uint8Array): string => decoder.decode(value);
const cString = (value: Bytes): Uint8Array =>
  typeof value === "string" ? bytes(`${value}\0`) : Uint8Array.from([...value, 0]);
const address = (view: Uint8Array): bigint => Deno.UnsafePointer.value(Deno.UnsafePointer.of(view as BufferSource));

function call(name: typeof FUNCTIONS["i32" | "i64"][number], ...args: (number | Uint8Array)[]): number {
  const registers = parameters.map((_, i) => args[i] instanceof Uint8Array ? address(args[i]) : BigInt(args[i] ?? 0));
  const result = (libc as unknown as Record<string, (...args: bigint[]) => number | bigint>)[name](...registers);
  const number = errno[0];
  if (Number(result) !== -1) return Number(result);
  // This use of `args` also keeps their memory alive until the call is over.
  const shown = args.map((arg) => typeof arg === "number" ? arg : text(arg.subarray(0, 300)).split("\0")[0]);
  const code = errnoName(number);
  throw Object.assign(new Error(`${name}(${shown.join(", ")}): ${code} (os error ${number})`), { code });
}

function filled(size: number, fill: (buffer: Uint8Array) => number): Uint8Array {
  const buffer = new Uint8Array(size);
  return buffer.slice(0, fill(buffer));
}

/** Joins a directory and a name that may be bytes. */
export const join = (directory: Bytes, name: Bytes): Uint8Array =>
  Uint8Array.from([...bytes(directory), ...bytes("/"), ...bytes(name)]);

export const open = (path: Bytes, flags = O_RDONLY, mode = 0o644) =>
  call("open", cString(path), flags | O_CLOEXEC, mode);
export const close = (fd: number) => call("close", fd);
export const write = (fd: number, data: Bytes) => call("write", fd, bytes(data), bytes(data).length);
export const pwrite = (fd: number, data: Bytes, at: number) => call("pwrite", fd, bytes(data), bytes(data).length, at);
export const pread = (fd: number, size: number, at: number) =>
  filled(size, (into) => call("pread", fd, into, size, at));
export const preadText = (fd: number, size = 65536, at = 0) => text(pread(fd, size, at));
export const lseek = (fd: number, offset: number, whence: number) => call("lseek", fd, offset, whence);
export const fsync = (fd: number) => call("fsync", fd);
export const syncfs = (fd: number) => call("syncfs", fd);
export const fchmod = (fd: number, mode: number) => call("fchmod", fd, mode);
export const fchown = (fd: number, uid: number, gid: number) => call("fchown", fd, uid, gid);
export const ftruncate = (fd: number, size: number) => call("ftruncate", fd, size);
export const fallocate = (fd: number, mode: number, at: number, size: number) => call("fallocate", fd, mode, at, size);
export const flock = (fd: number, operation: number) => call("flock", fd, operation);
export const ioctl = (fd: number, request: number, arg: number | Uint8Array = 0) => call("ioctl", fd, request, arg);
/** Copies from one descriptor's position to the other's, and moves both. */
export const copyFileRange = (from: number, to: number, size: number) => call("copy_file_range", from, 0, to, 0, size);

export const access = (path: Bytes, mode: number) => call("access", cString(path), mode);
export const mkdir = (path: Bytes, mode = 0o755) => call("mkdir", cString(path), mode);
export const mknod = (path: Bytes, mode: number, device = 0) => call("mknod", cString(path), mode, device);
export const truncate = (path: Bytes, size: number) => call("truncate", cString(path), size);
export const rmdir = (path: Bytes) => call("rmdir", cString(path));
export const unlink = (path: Bytes) => call("unlink", cString(path));
export const symlink = (target: Bytes, path: Bytes) => call("symlink", cString(target), cString(path));
export const readlink = (path: Bytes) => filled(4096, (into) => call("readlink", cString(path), into, into.length));
export const link = (from: Bytes, to: Bytes) => call("linkat", AT_FDCWD, cString(from), AT_FDCWD, cString(to), 0);
/** Gives a name to an open file, such as one made with `O_TMPFILE`. */
export const linkOpenFile = (fd: number, to: Bytes) =>
  call("linkat", AT_FDCWD, cString(`/proc/self/fd/${fd}`), AT_FDCWD, cString(to), AT_SYMLINK_FOLLOW);
export const rename = (from: Bytes, to: Bytes, flags = 0) =>
  call("renameat2", AT_FDCWD, cString(from), AT_FDCWD, cString(to), flags);
export const mount = (source: Bytes, target: Bytes, type: string, flags = 0, options = "") =>
  call("mount", cString(source), cString(target), cString(type), flags, cString(options));
export const umount = (path: Bytes, flags = 0) => call("umount2", cString(path), flags);

// The attribute calls do not follow a symlink. A `size` too small for the value gives ERANGE.
export const getxattrBytes = (path: Bytes, name: string, size = XATTR_SIZE_MAX) =>
  filled(size, (into) => call("lgetxattr", cString(path), cString(name), into, size));
export const getxattr = (path: Bytes, name: string) => text(getxattrBytes(path, name));
export const setxattr = (path: Bytes, name: string, value: Bytes, flags = 0) =>
  call("lsetxattr", cString(path), cString(name), bytes(value), bytes(value).length, flags);
export const removexattr = (path: Bytes, name: string) => call("lremovexattr", cString(path), cString(name));
export const listxattr = (path: Bytes, size = XATTR_SIZE_MAX) =>
  text(filled(size, (into) => call("llistxattr", cString(path), into, size))).split("\0").slice(0, -1);

/** Opens a file for as long as `body` runs. */
export function withOpen<T>(path: Bytes, flags: number, body: (fd: number) => T): T {
  const fd = open(path, flags);
  let result;
  try {
    result = body(fd);
    return result instanceof Promise ? result.finally(() => close(fd)) as T : result;
  } finally {
    if (!(result instanceof Promise)) close(fd);
  }
}

/** Takes or drops a byte-range lock without waiting. It belongs to the open file, so one process can contend. */
export function lockRange(fd: number, type: number, start = 0, length = 0): void {
  const lock = BigInt64Array.of(BigInt(type), BigInt(start), BigInt(length), 0n);
  call("fcntl", fd, F_OFD_SETLK, new Uint8Array(lock.buffer));
}

/** `lstat` of a path or `fstat` of a descriptor, with all 64 bits. `fresh` goes past the kernel's cache. */
export function stat(file: Bytes | number, { fresh = false } = {}) {
  const view = new DataView(new ArrayBuffer(256));
  const [fd, path] = typeof file === "number" ? [file, ""] : [AT_FDCWD, file];
  const flags = AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH | (fresh ? AT_STATX_FORCE_SYNC : 0);
  call("statx", fd, cString(path), flags, STATX_BASIC_STATS, new Uint8Array(view.buffer));
  const [u32, u64] = [(at: number) => view.getUint32(at, true), (at: number) => view.getBigUint64(at, true)];
  const nanoseconds = (at: number) => view.getBigInt64(at, true) * 1_000_000_000n + BigInt(u32(at + 8));
  return {
    nlink: u32(16),
    uid: u32(20),
    gid: u32(24),
    mode: view.getUint16(28, true),
    ino: u64(32),
    size: Number(u64(40)),
    blocks: Number(u64(48)),
    atimeNs: nanoseconds(64),
    ctimeNs: nanoseconds(96),
    mtimeNs: nanoseconds(112),
  };
}

/** `statvfs`, with the space in bytes. */
export function statfs(path: Bytes) {
  const fields = new BigUint64Array(14);
  call("statvfs", cString(path), new Uint8Array(fields.buffer));
  const [, unit, blocks, free, available, files, freeFiles, , , flags, nameMax] = Array.from(fields, Number);
  return { total: blocks * unit, free: free * unit, available: available * unit, files, freeFiles, flags, nameMax };
}

/** One `getdents64` of at most `size` bytes, with "." and "..". Empty at the end. `next` is an offset for `lseek`. */
export function getdents(fd: number, size = 32768) {
  const buffer = filled(size, (into) => call("getdents64", fd, into, size));
  const view = new DataView(buffer.buffer);
  const entries = [];
  for (let at = 0; at < buffer.length; at += view.getUint16(at + 16, true)) {
    const name = buffer.slice(at + 19, buffer.indexOf(0, at + 19));
    const [ino, next] = [view.getBigUint64(at, true), Number(view.getBigInt64(at + 8, true))];
    entries.push({ name: text(name), bytes: name, ino, next, type: buffer[at + 18] });
  }
  return entries;
}

/** Every entry of a directory but "." and "..", in the order given, repeats included. */
export function readdir(path: Bytes): ReturnType<typeof getdents> {
  return withOpen(path, O_DIRECTORY, (fd) => {
    const entries = [];
    for (let some; (some = getdents(fd)).length > 0;) entries.push(...some);
    return entries.filter(({ name }) => name !== "." && name !== "..");
  });
}

/** A shared mapping. `bytes` must not be touched after `unmap`; an I/O error under it is a SIGBUS. */
export function mmap(fd: number, size: number, { writable = true } = {}) {
  const start = call("mmap", 0, size, PROT_READ | (writable ? PROT_WRITE : 0), MAP_SHARED, fd, 0);
  return {
    bytes: new Uint8Array(Deno.UnsafePointerView.getArrayBuffer(Deno.UnsafePointer.create(BigInt(start))!, size)),
    sync: () => call("msync", start, size, MS_SYNC),
    unmap: () => call("munmap", start, size),
  };
}

/** The handle by which NFS would know a file. */
export function nameToHandle(path: Bytes): Uint8Array {
  const handle = new Uint8Array(8 + MAX_HANDLE_SZ);
  new DataView(handle.buffer).setUint32(0, MAX_HANDLE_SZ, true);
  call("name_to_handle_at", AT_FDCWD, cString(path), handle, new Uint8Array(4), 0);
  return handle;
}

/** Opens what {@link nameToHandle} named, on the filesystem that is mounted at `mountpoint`. */
export const openByHandle = (mountpoint: Bytes, handle: Uint8Array, flags = O_RDONLY) =>
  withOpen(mountpoint, O_DIRECTORY, (fd) => call("open_by_handle_at", fd, handle, flags | O_CLOEXEC));
