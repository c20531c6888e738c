/** `scripts/task demo`: pools three small filesystems, shows where files land, and leaves nothing behind. */
import { executableToRun } from "./build/executable.ts";
import { interact, runScript } from "./project.ts";
import { rerunSandboxed, SCRATCH_VARIABLE } from "./sandbox.ts";

/** What each step shows, and its commands. */
const STEPS = [
  [
    "Three disks of different sizes, one of which already holds a file",
    "mkdir disk1 disk2 disk3 pool",
    "for n in 1 2 3; do mount -t tmpfs -o size=$((32 + 8 * n))M disk$n disk$n; done",
    "mkdir disk1/films && echo old > disk1/films/old.mkv",
  ],
  [
    "Pool them, with each new file going to the disk that has the most free space",
    "mergerfs -o category.create=mfs,minfreespace=1M disk1:disk2:disk3 pool",
    "df -h disk1 disk2 disk3 pool",
  ],
  [
    "Write six files of 10 MiB: more than any one disk can hold",
    "for n in 1 2 3 4 5 6; do head -c 10M /dev/zero > pool/films/new$n.mkv; done",
    "ls -lh pool/films",
  ],
  [
    "Each is a plain file on one disk, and the pool can tell which",
    "ls disk*/films",
    "getfattr -n user.mergerfs.basepath pool/films/new1.mkv",
  ],
  ["Unmount. The files stay where they are", "umount pool", "find disk* -type f | sort"],
];

await runScript(async () => {
  const scratch = Deno.env.get(SCRATCH_VARIABLE);
  if (!scratch) return rerunSandboxed({ MERGERFS_BIN: await executableToRun() }, 60);

  await Deno.mkdir(`${scratch}/bin`);
  await Deno.symlink(Deno.env.get("MERGERFS_BIN")!, `${scratch}/bin/mergerfs`);
  const env = { PATH: `${scratch}/bin:${Deno.env.get("PATH")}` };
  for (const [title, ...commands] of STEPS) {
    console.log(`\n# ${title}`);
    for (const command of commands) {
      console.log(`$ ${command}`);
      if (await interact(["sh", "-ec", command], { cwd: scratch, env }) !== 0) throw new Error("That command failed.");
    }
  }
});
