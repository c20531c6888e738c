import { it } from "@std/testing/bdd";

/** Like `it`, but skipped with the reason if there is one. Under `CI=true` a skip counts as a failure. */
export function itUnless(reason: string | false | undefined, name: string, test: () => void | Promise<void>): void {
  if (reason) it.skip(`${name} (${reason})`, test);
  else it(name, test);
}
