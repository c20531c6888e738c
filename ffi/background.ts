/** Calls that Deno makes on threads of its own, while this one goes on. errno stays on those threads. */
import { allocate, type Bytes, encodeName } from "./bytes.ts";

const SYMBOLS = {
  getxattr: { parameters: ["buffer", "buffer", "buffer", "u64"], result: "i32", nonblocking: true },
  setxattr: { parameters: ["buffer", "buffer", "buffer", "u64", "i32"], result: "i32", nonblocking: true },
} as const;

let symbols: Deno.DynamicLibrary<typeof SYMBOLS>["symbols"] | undefined;

function libc(): Deno.DynamicLibrary<typeof SYMBOLS>["symbols"] {
  return symbols ??= Deno.dlopen("libc.so.6", SYMBOLS).symbols;
}

/** A C string outside V8's heap. Deno keeps a call's buffers alive until it is back. */
function fixed(text: string): Bytes {
  const bytes = encodeName(text);
  const copy = allocate(bytes.length + 1);
  copy.set(bytes);
  return copy;
}

/** The value of an attribute of at most `room` bytes, or null for any failure. */
export async function fetchAttribute(path: string, name: string, room: number): Promise<Bytes | null> {
  const value = allocate(room);
  const length = await libc().getxattr(fixed(path), fixed(name), value, BigInt(room));
  return length < 0 ? null : value.subarray(0, length);
}

/** Sets an attribute, and gives whether that worked. */
export async function sendAttribute(path: string, name: string, value: string): Promise<boolean> {
  const bytes = fixed(value);
  return await libc().setxattr(fixed(path), fixed(name), bytes, BigInt(bytes.length - 1), 0) === 0;
}
