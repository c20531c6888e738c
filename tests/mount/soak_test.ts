import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { eventually, type Pool, sys, withPool } from "../support/mod.ts";
import { descriptorCount, FULL_SIZE, megabytesOf, record, SECONDS, statusOf } from "../support/upheaval.ts";

const [ROUNDS, ROUND_SECONDS] = FULL_SIZE ? [20, 30] : [1, 1];
const WORKERS = 2;

/** A round runs one of these groups. */
const STRESSORS = [
  ["dentry", "rename", "link", "xattr", "hdd"],
  ["dir", "symlink", "chmod", "fallocate", "copy-file"],
  ["dirdeep", "open", "utime", "flock", "iomix"],
  ["dirmany", "filename", "chown", "lockf", "mknod"],
];
const LIMITS = "--hdd-bytes 16M --fallocate-bytes 16M --copy-file-bytes 128M --iomix-bytes 16M --dirdeep-inodes 2000 " +
  "--dir-dirs 500 --dentries 500 --open-max 500";

/** As root, `iomix` drops the whole machine's caches, and with them the directories that other tests' pools hold. */
const CONFINED = `unshare -m sh -ec 'mount -n --bind /dev/null /proc/sys/vm/drop_caches; exec "$@"' -`;

async function stress(pool: Pool, round: number): Promise<void> {
  const stressors = STRESSORS[round % STRESSORS.length].map((name) => `--${name} 1`).join(" ");
  await pool.sh(
    `mkdir work; cd work
    fio --name=verified --size=8M --rw=randwrite --bsrange=1k-128k --verify=crc32c --verify_fatal=1 \\
      --verify_backlog=64 --time_based --runtime=${ROUND_SECONDS} &
    ${CONFINED} stress-ng --verify --timeout ${ROUND_SECONDS} ${LIMITS} ${stressors}
    wait $!; cd ..; rm -r work`,
    { seconds: ROUND_SECONDS + 240 },
  );
}

describe("stress-ng and fio", () => {
  const spec = { branches: Array(3).fill({ size: "1G" }), options: `read-thread-count=${WORKERS}`, seconds: SECONDS };

  it("verify what they wrote, and leave memory and descriptors level", () =>
    withPool(spec, async (pool) => {
      const { pid, supervisor } = statusOf(pool);
      /** Each worker has some of its own, but none on a branch. */
      const onBranches = (process: number) =>
        [...Deno.readDirSync(`/proc/${process}/fd`)].map(({ name }) => Deno.readLinkSync(`/proc/${process}/fd/${name}`))
          .filter((path) => path.startsWith(`${pool.directory}/branch`));
      const memory: number[] = [];
      for (let round = 0; round < ROUNDS; round++) {
        await stress(pool, round);
        await eventually(() => {
          assert.deepEqual([statusOf(pool).handles, onBranches(pid), onBranches(supervisor)], [0, [], []]);
          assert.equal(sys.statfs(pool.root).free, sys.statfs(pool.root).total);
        });
        // A spare worker has a heap of its own until it leaves, which would look like growth.
        if (FULL_SIZE) await eventually(() => assert.equal(statusOf(pool).workers.length, WORKERS), 60);
        const [own, shared] = [megabytesOf("Anon", pid, supervisor), megabytesOf("Shmem", pid)];
        memory.push(own + shared);
        const { nodes, workers } = statusOf(pool);
        const descriptors = descriptorCount(pid) + descriptorCount(supervisor);
        record(`${own} + ${shared} MiB, ${descriptors} descriptors, ${nodes} nodes, ${workers.length} workers`);
      }
      assert.equal(pool.pid, pid);
      assert.doesNotMatch(pool.log(), /this is a bug/);
      if (!FULL_SIZE) return;
      const [early, late] = [memory.slice(0, ROUNDS / 2), memory.slice(ROUNDS / 2)];
      assert.ok(Math.max(...late) <= 1.2 * Math.max(...early), `Memory grows: ${memory.join(", ")} MiB`);
    }));
});
