import { allocate } from "../../ffi/bytes.ts";
import { EIO, ENOSYS, type Status } from "../../ffi/errno.ts";
import { ioctl } from "../../ffi/files.ts";
import {
  fuse_backing_map,
  FUSE_DEV_IOC_BACKING_CLOSE,
  FUSE_DEV_IOC_BACKING_OPEN,
  FUSE_NOTIFY_INVAL_INODE,
  fuse_notify_inval_inode_out,
  fuse_out_header,
} from "../../ffi/fuse_protocol.ts";
import { write } from "../../ffi/io.ts";

/** The low bit of `unique` marks an interrupt of the request that has it clear. */
const INTERRUPT_BIT = 1n;

const message = allocate(fuse_out_header.sizeof + fuse_notify_inval_inode_out.sizeof);
const fields = new DataView(message.buffer);
const argument = allocate(fuse_backing_map.sizeof);
const argumentWords = new Int32Array(argument.buffer);

/** What we say to the kernel outside libfuse, which has no call for it in every version that we run on. */
export class Device {
  constructor(readonly fd: number) {}

  /** Registers a file for passthrough, and returns its id or a failure. */
  openBacking(fd: number): number {
    argumentWords[0] = fd;
    return ioctl(this.fd, FUSE_DEV_IOC_BACKING_OPEN, argument);
  }

  closeBacking(id: number): void {
    argumentWords[0] = id;
    ioctl(this.fd, FUSE_DEV_IOC_BACKING_CLOSE, argument);
  }

  /** Makes the kernel ask for a node's attributes again and, with `contents`, drop its pages. */
  invalidate(node: number, contents = false): void {
    this.invalidatePages(node, contents ? 0n : -1n, 0);
  }

  /** Makes the kernel write out and drop the pages in a range, and waits for that. A `length` of 0 means to the end. */
  invalidatePages(node: number, offset: bigint, length: number): void {
    const body = fuse_out_header.sizeof;
    fields.setBigUint64(body + fuse_notify_inval_inode_out.ino, BigInt(node), true);
    fields.setBigInt64(body + fuse_notify_inval_inode_out.off, offset, true);
    fields.setBigInt64(body + fuse_notify_inval_inode_out.len, BigInt(length), true);
    this.#send(0n, FUSE_NOTIFY_INVAL_INODE, message.length);
  }

  /** Whether the kernel still waits for an answer. An empty reply to an interrupt does nothing, and fails if not. */
  awaits(unique: bigint): boolean {
    return this.#send(unique | INTERRUPT_BIT, 0, fuse_out_header.sizeof) >= 0;
  }

  /** A call on a branch cannot be interrupted, so the kernel need not tell us when a caller gets a signal. */
  declineInterrupts(unique: bigint): void {
    this.#send(unique, -ENOSYS, fuse_out_header.sizeof);
  }

  fail(unique: bigint): void {
    this.answer(unique, -EIO);
  }

  /** A reply with no body. */
  answer(unique: bigint, status: Status): void {
    this.#send(unique, status, fuse_out_header.sizeof);
  }

  #send(unique: bigint, error: number, length: number): number {
    fields.setUint32(fuse_out_header.len, length, true);
    fields.setInt32(fuse_out_header.error, error, true);
    fields.setBigInt64(fuse_out_header.unique, unique, true);
    return write(this.fd, message, length);
  }
}
