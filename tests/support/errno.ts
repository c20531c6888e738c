/**
 * Error numbers by name.
 *
 * @module
 */
import assert from "node:assert/strict";
import { constants } from "node:os";

const NUMBERS: Record<string, number> = { ...constants.errno };

/** The name of an error number, such as "ENOENT". */
export function errnoName(errno: number): string {
  return Object.keys(NUMBERS).find((name) => NUMBERS[name] === errno) ?? `errno ${errno}`;
}

/**
 * Asserts that a call of `Deno.*`, `node:fs` or `sys.*` fails with the named error. If the call is asynchronous, so is
 * the assertion: await it.
 */
export function assertErrno(name: string, call: () => Promise<unknown>): Promise<void>;
export function assertErrno(name: string, call: () => unknown): void;
export function assertErrno(name: string, call: () => unknown): void | Promise<void> {
  assert.ok(name in NUMBERS, `${name} is not the name of an error`);
  const succeeded = () => assert.fail(`Expected ${name}, but the call succeeded`);
  const failed = (error: unknown) => {
    const { code = "", message = "" } = error as { code?: string; message?: string };
    const errno = Number(/\(os error (\d+)\)/.exec(message)?.[1] ?? NUMBERS[code]);
    if (Number.isNaN(errno)) throw error;
    assert.ok(errno === NUMBERS[name], `Expected ${name}, but got ${errnoName(errno)}: ${message}`);
  };
  let result;
  try {
    result = call();
  } catch (error) {
    return failed(error);
  }
  return result instanceof Promise ? result.then(succeeded, failed) : succeeded();
}
