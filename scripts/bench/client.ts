/** A Worker that runs the mixed workload in the directory that it is sent, and answers with its number of rounds. */
import { KIB_4, path, readFile, rename, repeat, stat, unlink, writeFile } from "./calls.ts";

globalThis.addEventListener("message", (event) => {
  const { directory, milliseconds } = (event as MessageEvent).data;
  const [first, second, missing] = ["first", "second", "missing"].map((name) => path(`${directory}/${name}`));
  const rounds = repeat(milliseconds, Infinity, () => {
    writeFile(first, KIB_4);
    stat(first, true);
    rename(first, second);
    readFile(second);
    stat(missing, false);
    unlink(second);
  });
  (globalThis as unknown as Worker).postMessage(rounds);
});
