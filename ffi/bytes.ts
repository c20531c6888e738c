/** Names are bytes. Off the request path they travel as strings, in which a byte that is not UTF-8 is U+DC80 and up. */

/** Bytes that C may be pointed at. */
export type Bytes = Uint8Array<ArrayBuffer>;
/** Bytes with a NUL after the last one that counts. */
export type CString = Bytes;

const ESCAPE_BASE = 0xdc00;
const ESCAPED_BYTE = /([\udc80-\udcff])/u;
const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });
const SHARED_BYTES = 4096;
let shared = allocate(0);
let sharedUsed = 0;

/** Zeroed bytes outside V8's heap, which a small typed array would not be: the collector never moves them. */
export function allocate(length: number): Bytes {
  return new Uint8Array(new ArrayBuffer(length));
}

/** The bytes of a name. It undoes {@link decodeName} exactly. */
export function encodeName(name: string): Bytes {
  if (name.isWellFormed()) return encoder.encode(name);
  const pieces = name.split(ESCAPED_BYTE);
  return Uint8Array.from(
    pieces.flatMap((piece, index) => index % 2 ? [piece.charCodeAt(0) - ESCAPE_BASE] : [...encoder.encode(piece)]),
  );
}

/** A string for any bytes. Valid UTF-8 reads as usual. */
export function decodeName(bytes: Uint8Array): string {
  const whole = decoder.decode(bytes);
  if (!whole.includes("\ufffd")) return whole;
  let name = "";
  for (let at = 0; at < bytes.length;) {
    const lead = bytes[at];
    const sequence = bytes.subarray(at, at + (lead < 0x80 ? 1 : lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4));
    const character = decoder.decode(sequence);
    const valid = sameBytes(encoder.encode(character), sequence);
    name += valid ? character : String.fromCharCode(ESCAPE_BASE + lead);
    at += valid ? sequence.length : 1;
  }
  return name;
}

/** A name as C takes it. Short ones share a buffer, since one of their own costs as much as a system call. */
export function cString(name: string): CString {
  if (name.length >= SHARED_BYTES / 8) return encodeName(name + "\0");
  if (sharedUsed + name.length >= shared.length) [shared, sharedUsed] = [allocate(SHARED_BYTES), 0];
  for (let i = 0; i < name.length; i++) {
    const code = name.charCodeAt(i);
    if (code >= 0x80) return encodeName(name + "\0");
    shared[sharedUsed + i] = code;
  }
  shared[sharedUsed + name.length] = 0;
  return shared.subarray(sharedUsed, sharedUsed += name.length + 1);
}

/** Whether two runs of bytes are equal. */
export function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  if (a.length !== b.length) return false;
  for (let i = 0; i < a.length; i++) if (a[i] !== b[i]) return false;
  return true;
}

/** Whether the bytes at `start` begin with `prefix`. */
export function hasPrefix(bytes: Uint8Array, start: number, prefix: Uint8Array): boolean {
  for (let i = 0; i < prefix.length; i++) if (bytes[start + i] !== prefix[i]) return false;
  return true;
}

/** Copies a short run. Unlike `set` with `subarray`, it allocates nothing. */
export function copyBytes(from: Uint8Array, start: number, length: number, to: Uint8Array, at: number): void {
  for (let i = 0; i < length; i++) to[at + i] = from[start + i];
}

/** A well-mixed 32-bit hash. Inode numbers are made from it, so it must never change. */
export function hashBytes(bytes: Uint8Array, start: number, end: number, seed: number): number {
  let hash = seed;
  for (let i = start; i < end; i++) {
    hash = Math.imul(hash ^ bytes[i], 0x9e3779b1);
    hash ^= hash >>> 15;
  }
  return mix(hash);
}

/** Scrambles 32 bits, one to one. */
export function mix(value: number): number {
  value = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  value = Math.imul(value ^ (value >>> 13), 0xc2b2ae35);
  return value ^ (value >>> 16);
}
