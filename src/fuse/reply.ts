import type { Bytes } from "../../ffi/bytes.ts";

const TWO_TO_32 = 2 ** 32;

/** Writes the body of a reply in a worker's buffer. */
export class Reply {
  readonly #words: Int32Array;

  constructor(readonly bytes: Bytes) {
    this.#words = new Int32Array(bytes.buffer, bytes.byteOffset, bytes.length >> 2);
  }

  int(offset: number, value: number): void {
    this.#words[offset >> 2] = value;
  }

  halves(offset: number, low: number, high: number): void {
    this.#words[offset >> 2] = low;
    this.#words[(offset >> 2) + 1] = high;
  }

  /** A 64-bit field, from a whole number of either sign. */
  long(offset: number, value: number): void {
    if ((value | 0) === value) this.halves(offset, value, value >> 31);
    else if (value >= 2 ** 63) this.halves(offset, -1, 0x7fffffff);
    else this.halves(offset, value % TWO_TO_32, Math.floor(value / TWO_TO_32));
  }

  /** Seconds, as the kernel takes them: the whole ones in one field and the nanoseconds in another. */
  duration(offset: number, nanosecondsOffset: number, seconds: number): void {
    const whole = Math.floor(seconds);
    this.long(offset, whole);
    this.int(nanosecondsOffset, (seconds - whole) * 1e9);
  }

  zero(offset: number, length: number): void {
    for (let at = offset >> 2, end = (offset + length) >> 2; at < end; at++) this.#words[at] = 0;
  }
}
