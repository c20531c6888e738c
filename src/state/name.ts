import { hashBytes } from "../../ffi/bytes.ts";

/** A name in a request or a listing. It points into their bytes, and the request path refills a few of these. */
export class Name {
  bytes: Uint8Array = new Uint8Array();
  start = 0;
  length = 0;
  hash = 0;

  constructor(private readonly seed: number) {}

  set(bytes: Uint8Array, start: number, length: number): this {
    this.bytes = bytes;
    this.start = start;
    this.length = length;
    // To claims, a hash of 0 means no name.
    this.hash = hashBytes(bytes, start, start + length, this.seed) || 1;
    return this;
  }
}

/** How a name that is being entered may share a node with others. */
export type Sharing =
  /** It is a new file, whatever once had its inode number. */
  | "new"
  /** With hard links to the same file. */
  | "links"
  | "none";
