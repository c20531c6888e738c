import type { Bytes } from "../../ffi/bytes.ts";
import { fuse_in_header, fuse_write_in } from "../../ffi/fuse_protocol.ts";
import type { HandleId, NodeId } from "../state/ids.ts";
import type { Name } from "../state/name.ts";

const BODY = fuse_in_header.sizeof;

/** Reads the request that is in a worker's buffer. Offsets count from the end of its header. */
export class Request {
  /** The data of a write. */
  readonly payload: Bytes;
  readonly #words: Int32Array;
  readonly #longs: BigInt64Array;

  /** @param names Two to refill, as no request has more. */
  constructor(readonly bytes: Bytes, private readonly names: readonly Name[] = []) {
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

  set opcode(opcode: number) {
    this.#words[fuse_in_header.opcode >> 2] = opcode;
  }

  get node(): NodeId {
    return this.#words[fuse_in_header.nodeid >> 2] as NodeId;
  }

  get unique(): bigint {
    return this.#longs[fuse_in_header.unique >> 3];
  }

  /** Every request for an open file or directory starts with it. */
  get handle(): HandleId {
    return this.handleAt(0);
  }

  nodeAt(offset: number): NodeId {
    return this.int(offset) as NodeId;
  }

  handleAt(offset: number): HandleId {
    return this.int(offset) as HandleId;
  }

  /** A 32-bit field, or the low half of a longer one. */
  int(offset: number): number {
    return this.#words[(BODY + offset) >> 2];
  }

  setInt(offset: number, value: number): void {
    this.#words[(BODY + offset) >> 2] = value;
  }

  long(offset: number): bigint {
    return this.#longs[(BODY + offset) >> 3];
  }

  /** The offset after the string at `offset`. */
  afterString(offset: number): number {
    while (this.bytes[BODY + offset] !== 0) offset++;
    return offset + 1;
  }

  /** The name at `offset`. `which` is 1 for a request's second. */
  name(offset: number, which = 0): Name {
    return this.names[which].set(this.bytes, BODY + offset, this.afterString(offset) - offset - 1);
  }

  /** The request from `offset` on. */
  rest(offset: number, length?: number): Bytes {
    return this.bytes.subarray(BODY + offset, length === undefined ? undefined : BODY + offset + length);
  }
}
