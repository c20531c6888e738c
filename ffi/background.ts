/** Calls that Deno makes on threads of its own, so that several can wait at once. errno stays on those threads. */
import { allocate, type Bytes, cString } from "./bytes.ts";

const SYMBOLS = {
  getxattr: { parameters: ["buffer", "buffer", "buffer", "u64"], result: "i32", nonblocking: true },
} as const;

let symbols: Deno.DynamicLibrary<typeof SYMBOLS>["symbols"] | undefined;

/** The value of an attribute of at most `room` bytes, or null for any failure. */
export async function fetchAttribute(path: string, name: string, room: number): Promise<Bytes | null> {
  symbols ??= Deno.dlopen("libc.so.6", SYMBOLS).symbols;
  // Outside V8's heap, and referenced until the call is back.
  const [file, key] = [path, name].map(cString).map((text) => {
    const fixed = allocate(text.length);
    fixed.set(text);
    return fixed;
  });
  const value = allocate(room);
  const length = await symbols.getxattr(file, key, value, BigInt(room));
  return length < 0 ? null : value.subarray(0, length);
}
