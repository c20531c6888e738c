/** Reading a config file into text, however the editor saved it. */

import { ConfigError, quote } from "./error.ts";

/** No real configuration comes near this, and `config=/dev/zero` must end. */
export const LARGEST_FILE = 1024 * 1024;

/** Stands in the text for bytes that were not valid in the file's encoding. */
const UNDECODED = "\ufffd";

function decodeUtf32(bytes: Uint8Array, littleEndian: boolean): string {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  return Array.from({ length: bytes.length >> 2 }, (_, index) => {
    const point = view.getUint32(index * 4, littleEndian);
    return point <= 0x10ffff ? String.fromCodePoint(point) : UNDECODED;
  }).join("");
}

/** A wide encoding shows in its byte-order mark, or else in the zeros around a first character that is ASCII. */
function decode(bytes: Uint8Array): string {
  const [first, second, third, fourth] = bytes;
  const littleEndian = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0);
  if (littleEndian && third === 0 && fourth === 0) return decodeUtf32(bytes, true);
  if (first === 0 && second === 0) return decodeUtf32(bytes, false);
  const bigEndian = (first === 0xfe && second === 0xff) || first === 0;
  return new TextDecoder(littleEndian ? "utf-16le" : bigEndian ? "utf-16be" : "utf-8").decode(bytes);
}

/**
 * The text of a file, with plain newlines and no byte-order mark. Bytes of a legacy code page are harmless in a
 * comment, so they are only marked here, for `requireDecoded` to refuse where they matter.
 */
export function decodeText(bytes: Uint8Array): string {
  // Joining files leaves marks in the middle, and DOS editors leave a Ctrl-Z at the end.
  const text = decode(bytes).replace(/\r?\r?\n|\r/g, "\n").replace(/^\ufeff+/gm, "");
  return text.endsWith("\x1a") ? text.slice(0, -1) : text;
}

/** Refuses text that held undecodable bytes: guessing the code page could silently name another directory. */
export function requireDecoded(text: string): void {
  if (text.includes("\0")) throw new ConfigError("this is not text: a config file holds one option a line");
  if (text.includes(UNDECODED)) {
    throw new ConfigError(`${quote(text)} is not UTF-8 (Latin-1 or a Windows code page?): save the file as UTF-8`);
  }
}

function reasonOf(error: unknown): string {
  return (error instanceof Error ? error.message : String(error)).replace(/ \(os error \d+\).*/s, "");
}

/** Opening one waits for a writer. The pipe of `config=<(...)` has its writer, and no real path. */
function isNamedPipe(path: string): boolean {
  try {
    return Deno.statSync(Deno.realPathSync(path)).isFifo === true;
  } catch {
    return false;
  }
}

/** Reads and decodes a config file. Throws a `ConfigError`. */
export function readTextFile(path: string): string {
  if (isNamedPipe(path)) throw new ConfigError(`the config file ${quote(path)} is a FIFO: name a regular file`);
  const bytes = new Uint8Array(LARGEST_FILE + 1);
  let length = 0;
  try {
    using file = Deno.openSync(path);
    for (let count; length < bytes.length && (count = file.readSync(bytes.subarray(length)));) length += count;
  } catch (error) {
    throw new ConfigError(`cannot read the config file ${quote(path)}: ${reasonOf(error)}`);
  }
  if (length > LARGEST_FILE) throw new ConfigError(`${quote(path)} is over 1 MiB, too large to be a config file`);
  return decodeText(bytes.subarray(0, length));
}
