/** Directories that are reached by two ways, as far as the mount table shows. No branch that might hang is touched. */
import { fetchAttribute } from "../../ffi/background.ts";
import { decodeName } from "../../ffi/bytes.ts";
import { quote } from "../config/error.ts";
import { isWithin } from "./locate.ts";
import { currentMounts, type MountTable } from "./mounts.ts";
import { POOL_TYPE } from "./stacked.ts";

const BRANCH_LIST_BYTES = 65536;
/** Another pool that hangs must not keep this one from being mounted. */
const ANSWER_MILLISECONDS = 2000;

/** A directory of a disk, which a branch shows at `shownAt`. */
interface View {
  readonly branch: string;
  readonly shownAt: string;
  readonly real: string;
  readonly disk: string;
  readonly path: string;
}

/** The branch's own directory, then each mount inside it. */
function viewsOf(branch: string, table: MountTable): View[] {
  const root = table.resolve(branch);
  return [root, ...table.beneath(root).map(({ point }) => point)]
    .map((real) => ({ branch, shownAt: branch + real.slice(root.length), real, ...table.placeOf(real) }));
}

/** The first view of one list that is, or lies inside, a view of the other. */
function overlapOf(some: View[], others: View[]): { inner: View; outer: View } | undefined {
  return some.flatMap((one) => others.flatMap((other) => [{ inner: one, outer: other }, { inner: other, outer: one }]))
    .find(({ inner, outer }) =>
      isWithin(inner.real, outer.real) || (inner.disk === outer.disk && isWithin(inner.path, outer.path))
    );
}

function nameOf({ branch, shownAt }: View): string {
  return shownAt === branch ? `branch ${quote(branch)}` : `the mount on ${quote(shownAt)}`;
}

/** A sentence for each of `added` that overlaps a branch before it or one of `kept`, or is in another pool. */
export function aliasesAmong(added: readonly string[], kept: readonly string[] = []): string[] {
  const table = currentMounts();
  const all = [...kept, ...added].map((branch) => viewsOf(branch, table));
  return all.slice(kept.length).flatMap((views, index) => {
    const sentences = all.slice(0, kept.length + index).flatMap((earlier) => {
      const { inner, outer } = overlapOf(views, earlier) ?? {};
      if (!inner || !outer) return [];
      return inner.disk === outer.disk && inner.path === outer.path
        ? `${nameOf(inner)} is the same directory as ${nameOf(outer)}, so its files only seem to have two copies: ` +
          "keep one of the two"
        : `${nameOf(inner)} is inside ${nameOf(outer)}, so its files show twice`;
    });
    const inPool = views.find(({ real }) => table.holding(real)?.type === POOL_TYPE);
    if (!inPool) return sentences;
    return [
      ...sentences,
      `${nameOf(inPool)} is another mergerfs pool or a part of one, so a disk that both have would count twice: ` +
      "name the disks themselves",
    ];
  });
}

/** The paths of a mounted pool's branches. None if it does not say. */
async function branchesOfPool(mountpoint: string): Promise<string[]> {
  const { promise: late, resolve } = Promise.withResolvers<null>();
  const timer = setTimeout(() => resolve(null), ANSWER_MILLISECONDS);
  const asked = fetchAttribute(`${mountpoint}/.mergerfs`, "user.mergerfs.branches", BRANCH_LIST_BYTES);
  const list = await Promise.race([asked, late]);
  clearTimeout(timer);
  return list ? decodeName(list).split(":").map((branch) => branch.replace(/=(RW|RO|NC)(,\w+)?$/, "")) : [];
}

/** A sentence for each pool, but the one on `mountpoint`, that serves files of these branches. */
export async function poolsSharing(branches: readonly string[], mountpoint: string): Promise<string[]> {
  const table = currentMounts();
  const pools = table.mounts.filter(({ type, root }) => type === POOL_TYPE && root === "/");
  const own = pools.findLast(({ point }) => point === mountpoint);
  const others = [...Map.groupBy(pools.filter(({ disk }) => disk !== own?.disk), ({ disk }) => disk).values()];
  const sentences = await Promise.all(others.map(async ([{ point }]) => {
    const theirs = (await branchesOfPool(point)).filter((path) => path.startsWith("/"))
      .flatMap((path) => viewsOf(path, table));
    const shared = branches.filter((branch) => overlapOf(viewsOf(branch, table), theirs));
    if (shared.length === 0) return [];
    return `the pool on ${quote(point)} also serves files of ${shared.map(quote).join(", ")}: neither pool knows ` +
      "of the other's locks, so write each file through one of them only";
  }));
  return sentences.flat();
}
