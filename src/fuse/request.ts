import type { Bytes } from "../../ffi/bytes.ts";
import { fuse_in_header, fuse_write_in } from "../../ffi/fuse_protocol.ts";
import type { Name } from "./state/links.ts";

const BODY = fuse_in_header.sizeof;

/** Reads the request that is in a worker's buffer. Offsets count from the end of its header. */
export class Request {
  /** The data of a write. */
  readonly payload: Bytes;
  readonly #words: Int32Array;
  readonly #longs: BigInt64Array;

  constructor(readonly bytes: Bytes) {
    this.payload = bytes.subarray(BODY + fuse_write_in.sizeof);
    this.#words = new Int32Array(bytes.buffer, bytes.byteOffset, bytes.length >> 2);
    this.#longs = new BigInt64Array(bytes.buffer, bytes.byteOffset, bytes.length >> 3);
  }

  header(field: number): number {
    return this.#words[field >> 2];
  }

  get opcode(): number {
    return this.#words[fuse_in_header.opcode >> 2];
  }

  get node(): number {
    return this.#words[fuse_in_header.nodeid >> 2];
  }

  get unique(): bigint {
    return this.#longs[fuse_in_header.unique >> 3];
  }

  /** A 32-bit field, or the low half of one that we gave out, such as a node or a handle. */
  int(offset: number): number {
    return this.#words[(BODY + offset) >> 2];
  }

  long(offset: number): bigint {
    return this.#longs[(BODY + offset) >> 3];
  }

  /** Points `name` at the string at `offset`, and returns the offset after it. */
  name(offset: number, name: Name): number {
    const { bytes } = this;
    let end = BODY + offset;
    while (bytes[end] !== 0) end++;
    name.set(bytes, BODY + offset, end - BODY - offset);
    return end + 1 - BODY;
  }

  /** The request from `offset` on. */
  rest(offset: number, length?: number): Bytes {
    return this.bytes.subarray(BODY + offset, length === undefined ? undefined : BODY + offset + length);
  }
}
