/**
 * Runs workloads on every side, interleaved.
 *
 * @module
 */
import { cpuMicroseconds } from "./processes.ts";
import { compare, percentile, type Speed, summarize } from "./results.ts";
import { type Contenders, type FilesystemName, Rig, settle, type Side } from "./rig.ts";
import type { Sample, Stopwatch, Workload } from "./workloads.ts";

/** A stopwatch that also charges the daemon for what it does after the client has finished. */
export function stopwatch(side: Side): Stopwatch {
  return async (work) => {
    await settle(side);
    const [cpu, start] = [cpuMicroseconds(side.pids), performance.now()];
    const operations = await work();
    const time = (performance.now() - start) * 1000 / operations;
    await settle(side);
    return { time, cpu: side.pids.length > 0 ? (cpuMicroseconds(side.pids) - cpu) / operations : undefined };
  };
}

/** Measures the workloads on four branches of one filesystem, and yields each as it is done. */
export async function* measureSpeeds(
  contenders: Contenders,
  filesystem: FilesystemName,
  workloads: Workload[],
  rounds: number,
): AsyncGenerator<Speed> {
  await using rig = await Rig.open(contenders, filesystem);
  const [bare, peer, ours] = [rig.bare(), await rig.mount("peer"), await rig.mount("ours")];
  const passthrough = workloads.some(({ data }) => data)
    ? [await rig.mountPeerPassthrough(peer), await rig.mount("ours+rw", "passthrough.io=rw")].filter((side) => !!side)
    : [];

  let names = 0;
  for (const workload of workloads) {
    workload.prepare?.(bare.branches);
    workload.prepare?.(rig.branches);
    const sides = [bare, peer, ours, ...workload.data ? passthrough : []];
    const samples = new Map<Side, Sample[]>(sides.map((side) => [side, []]));
    for (let round = 0; round < rounds; round++) {
      for (const side of sides) {
        samples.get(side)!.push(await workload.round(side, `round-${names++}`, stopwatch(side)));
      }
      // No side is always the first, or always runs after the same one.
      sides.push(sides.shift()!);
    }

    const summaries: Speed["sides"] = {};
    for (const [side, each] of samples) {
      const cpu = each[0].cpu === undefined ? undefined : percentile(each.map(({ cpu }) => cpu!), 0.5);
      summaries[side.name] = { ...summarize(each.map(({ time }) => time)), cpu };
    }
    const { title, unit, targets } = workload;
    yield { title, filesystem, unit, sides: summaries, ratios: compare(summaries, targets) };
  }
}
