/**
 * The benchmark's own client: bare system calls, so that the time goes to the filesystem and not to Deno's file API.
 *
 * @module
 */
const libc = Deno.dlopen("libc.so.6", {
  open: { parameters: ["buffer", "i32", "u32"], result: "i32" },
  close: { parameters: ["i32"], result: "i32" },
  // The counts are small, and a 64-bit result would be a BigInt.
  pread: { parameters: ["i32", "buffer", "usize", "i64"], result: "i32" },
  pwrite: { parameters: ["i32", "buffer", "usize", "i64"], result: "i32" },
  statx: { parameters: ["i32", "buffer", "i32", "u32", "buffer"], result: "i32" },
  rename: { parameters: ["buffer", "buffer"], result: "i32" },
  unlink: { parameters: ["buffer"], result: "i32" },
}).symbols;

const O_RDONLY = 0, O_WRONLY = 1, O_CREAT = 0o100, O_EXCL = 0o200;
const AT_FDCWD = -100, STATX_BASIC_STATS = 0x7ff;
const attributes = new Uint8Array(256);

/** A path that is ready for a system call. Make these before the clock starts. */
export type Path = Uint8Array<ArrayBuffer>;
/** What is read or written in one call. */
export type Block = Uint8Array<ArrayBuffer>;

/** Prepares a path. */
export const path = (text: string): Path => new TextEncoder().encode(`${text}\0`);

/** Blocks of the two sizes that the workloads use. */
export const KIB_4: Block = new Uint8Array(4096).fill(1), MIB_1: Block = new Uint8Array(1 << 20).fill(1);

function check(succeeded: boolean, call: string, file?: Path): void {
  if (succeeded) return;
  const where = file ? ` on ${new TextDecoder().decode(file.subarray(0, -1))}` : "";
  throw new Error(`${call} gave the wrong result${where}. Run the tests before measuring.`);
}

function openWith(file: Path, flags: number): number {
  const fd = libc.open(file, flags, 0o644);
  check(fd >= 0, "open", file);
  return fd;
}

// Each of these throws unless the call did all that was asked, since a failure is quick and would pass for speed.
export const open = (file: Path): number => openWith(file, O_RDONLY);
export const create = (file: Path): number => openWith(file, O_WRONLY | O_CREAT | O_EXCL);
export const close = (fd: number): void => check(libc.close(fd) === 0, "close");
export const rename = (from: Path, to: Path): void => check(libc.rename(from, to) === 0, "rename", from);
export const unlink = (file: Path): void => check(libc.unlink(file) === 0, "unlink", file);
export const stat = (file: Path, exists: boolean): void =>
  check((libc.statx(AT_FDCWD, file, 0, STATX_BASIC_STATS, attributes) === 0) === exists, "stat", file);
export const read = (fd: number, block: Block, at: number): void =>
  check(libc.pread(fd, block, BigInt(block.length), BigInt(at)) === block.length, "read");
export const write = (fd: number, block: Block, at: number): void =>
  check(libc.pwrite(fd, block, BigInt(block.length), BigInt(at)) === block.length, "write");

/** Creates a file of `count` blocks. */
export function writeFile(file: Path, block: Block, count = 1): void {
  const fd = create(file);
  for (let i = 0; i < count; i++) write(fd, block, i * block.length);
  close(fd);
}

/** Opens a file, reads its first 4 KiB and closes it. */
export function readFile(file: Path): void {
  const fd = open(file);
  read(fd, KIB_4, 0);
  close(fd);
}

/** Calls `operation` until the time is up or it has run `most` times, and returns how often it ran. */
export function repeat(milliseconds: number, most: number, operation: (index: number) => void): number {
  const end = performance.now() + milliseconds;
  let count = 0;
  while (count < most && (count % 16 !== 0 || performance.now() < end)) operation(count++);
  return count;
}
