/**
 * What the tests of `moveonenospc` share.
 *
 * @module
 */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import type { Pool, PoolSpec } from "./pool.ts";
import * as sys from "./syscalls.ts";

export const MiB = 1024 * 1024;
/** New files go to the first branch, and from there to the one with the most room. */
export const FIRST_THEN_ROOMIEST = "category.create=ff,moveonenospc=mfs";
export const SMALL_THEN_LARGE: PoolSpec = { branches: [{ size: "2M" }, { size: "64M" }], options: FIRST_THEN_ROOMIEST };

/** Writes random bytes in pieces of an odd size, each of which must be taken whole. Returns the bytes. */
export function writePieces(fd: number, size: number, piece = 70_001): Uint8Array {
  const data = randomBytes(size);
  for (let at = 0; at < size; at += piece) {
    const part = data.subarray(at, at + piece);
    assert.equal(sys.write(fd, part), part.length, `The write at ${at} was cut short`);
  }
  return data;
}

/** Appends `size` bytes to a file, which is made if need be. Returns them. */
export function append(path: sys.Bytes, size: number): Uint8Array {
  return sys.withOpen(path, sys.O_WRONLY | sys.O_CREAT | sys.O_APPEND, (fd) => writePieces(fd, size));
}

/** Writes until a write fails. Returns the bytes that were acknowledged, and the error's name. */
export function writeUntilRefused(fd: number): { data: Uint8Array; error: string } {
  const data = randomBytes(32 * MiB);
  let at = 0;
  try {
    while (at < data.length) at += sys.write(fd, data.subarray(at, at + 70_001));
  } catch (error) {
    return { data: data.subarray(0, at), error: (error as { code: string }).code };
  }
  assert.fail("No write was refused");
}

/** Asserts that a file, given by path or descriptor, holds exactly these parts. */
export function assertHolds(file: sys.Bytes | number, ...parts: sys.Bytes[]): void {
  if (typeof file !== "number") return sys.withOpen(file, sys.O_RDONLY, (fd) => assertHolds(fd, ...parts));
  const wanted = Buffer.concat(parts.map((part) => Buffer.from(part as Uint8Array)));
  const found = sys.pread(file, wanted.length + 1, 0);
  assert.equal(found.length, wanted.length, "The file's length");
  if (!wanted.equals(found)) {
    assert.fail(`The file differs at byte ${found.findIndex((byte, i) => byte !== wanted[i])}`);
  }
}

/** Everything on each branch, hidden names included. */
export async function namesOnBranches(pool: Pool): Promise<string[][]> {
  const listings = pool.branches.map((branch) => pool.sh("find . -mindepth 1 -printf '%P\\n' | sort", { cwd: branch }));
  return (await Promise.all(listings)).map((listing) => listing.split("\n").filter(Boolean));
}
