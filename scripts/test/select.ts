/**
 * Finds the test files that the command line asks for.
 *
 * @module
 */
import { existsSync, readdirSync, statSync } from "node:fs";

/** A test file, and the text that a top-level `describe` must contain if only some of them are to run. */
export interface Selection {
  file: string;
  filter?: string;
}

// The slow ones first, so that the quick ones fill the gaps at the end.
const DIRECTORIES = ["tests/mount", "tests/unit"];

/** Each word is a file, a directory, a part of a file's name, or else text to look for in the files. */
export function select(words: readonly string[]): Selection[] {
  const all = DIRECTORIES.flatMap(testFiles);
  if (words.length === 0) return all.map((file) => ({ file }));
  return words.flatMap((word) => {
    const named = existsSync(word) ? testFiles(word) : all.filter((file) => file.includes(word));
    const found = named.length > 0 ? named.map((file) => ({ file })) : all.flatMap((file) => search(file, word));
    if (found.length === 0) throw new Error(`No test file is named like "${word}" or holds that text.`);
    return found;
  });
}

function testFiles(path: string): string[] {
  if (!statSync(path).isDirectory()) return [path];
  const names = readdirSync(path, { recursive: true, encoding: "utf8" });
  return names.filter((name) => name.endsWith("_test.ts")).sort().map((name) => `${path}/${name}`);
}

/** `deno test --filter` sees only top-level names, so text that stands deeper selects its whole file. */
function search(file: string, text: string): Selection[] {
  const lines = Deno.readTextFileSync(file).split("\n").filter((line) => line.includes(text));
  if (lines.length === 0) return [];
  return [lines.every((line) => line.startsWith("describe(")) ? { file, filter: text } : { file }];
}
