/**
 * Counts results. Deno's own summary counts a `describe` as one test and its tests as steps.
 *
 * @module
 */

/** The outcome of some tests. Those that did not pass are listed by name. */
export interface Tally {
  passed: number;
  failed: string[];
  skipped: string[];
}

const ENTITIES: Record<string, string> = { lt: "<", gt: ">", amp: "&", quot: '"', apos: "'" };

/** Counts the innermost tests of a JUnit report, and a group only when it failed for a reason of its own. */
export function tally(junit: string): Tally {
  const cases = [...junit.matchAll(/<testcase name="([^"]*)"[^>]*>(.*?)<\/testcase>/gs)].map(([, name, body]) => ({
    name: name.replace(/&(\w+);/g, (whole, entity) => ENTITIES[entity] ?? whole),
    failed: /<(failure|error)/.test(body),
    skipped: body.includes("<skipped"),
  }));
  const result: Tally = { passed: 0, failed: [], skipped: [] };
  for (const { name, failed, skipped } of cases) {
    const inside = cases.filter((other) => other.name.startsWith(`${name} > `));
    if (inside.length > 0 && (!failed || inside.some((other) => other.failed))) continue;
    if (failed) result.failed.push(name);
    else if (skipped) result.skipped.push(name);
    else result.passed++;
  }
  return result;
}
