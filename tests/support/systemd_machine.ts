/**
 * Boots a real systemd as the first process of its own namespaces. It has a user namespace, and so no power over the
 * machine; a root in memory; no network; and of the machine's files only /usr, under an overlay.
 *
 * @module
 */
import assert from "node:assert/strict";
import { EXECUTABLE, scratchDirectory } from "./environment.ts";
import { eventually } from "./eventually.ts";
import { run, sh } from "./programs.ts";

/** Of systemd's own units, only the targets and the final step of a shutdown are kept. */
const BUILD = `
  cd "$1"
  mkdir root upper work; mount -n -t tmpfs -o mode=755 root root; cd root
  mkdir -p usr etc/systemd/system etc/mergerfs dev proc sys/fs/cgroup run tmp var mnt disks record old
  mount -n -t overlay -o lowerdir=/usr,upperdir=../upper,workdir=../work usr usr
  for name in bin sbin lib lib64; do ln -s usr/$name $name; done
  mkdir ../kept
  cp usr/lib/systemd/system/{{sysinit,basic,local-fs,local-fs-pre,remote-fs,umount,shutdown,final,exit}.target,systemd-exit.service} ../kept
  cp usr/lib/systemd/system-generators/systemd-fstab-generator ../kept
  for name in system system-generators; do mount -n -t tmpfs -o mode=755 units usr/lib/systemd/$name; done
  mv ../kept/*-generator usr/lib/systemd/system-generators; mv ../kept/* usr/lib/systemd/system
  for device in null:1:3 zero:1:5 urandom:1:9 fuse:10:229; do IFS=: read -r name major minor <<<"$device"
    mknod -m 666 dev/$name c $major $minor
  done
  touch dev/console
  cp /etc/ld.so.cache etc; echo root:x:0:0::/:/bin/sh >etc/passwd; echo root:x:0: >etc/group
  tr -d - </proc/sys/kernel/random/uuid >etc/machine-id
  "$2" install --force --prefix /usr --destdir "$PWD" >/dev/null
  mount -n --make-rprivate .`;

/** systemd takes the control group that it starts in for the root, and gets a mount of nothing above it. */
const BOOT = `
  echo $$ >"$2/cgroup.procs"
  exec unshare --map-root-user --mount --pid --net --uts --ipc --cgroup --kill-child sh -ec '
    mount -n --rbind "$1" "$1"; cd "$1"
    mount -n -t proc proc proc
    mount -n --bind -o ro proc/sys proc/sys
    mount -n -t sysfs -o ro sysfs sys
    mount -n -t cgroup2 cgroup2 sys/fs/cgroup
    mount -n --bind dev dev
    pivot_root . old; umount -n -l /old; mount -n --make-rshared /
    exec env -i container=test /usr/lib/systemd/systemd --log-target=console --log-color=no --show-status=no
  ' sh "$1"`;

/** A machine that is running. */
export interface Machine {
  /** Its root directory, from outside. What it has mounted is not seen there. */
  root: string;
  /** {@link sh} inside, in a service of its own. */
  sh(script: string): Promise<string>;
  /** Shuts it down, and gives what systemd logged. */
  shutDown(): Promise<string>;
}

/**
 * Installs the executable, writes `files`, boots into `default.target` and runs `body`. A text that starts with `#!` is
 * made executable, and one that starts with `-> ` is a symlink.
 */
export async function withMachine(files: Record<string, string>, body: (machine: Machine) => unknown): Promise<void> {
  const directory = scratchDirectory();
  const root = `${directory}/root`;
  await sh(BUILD, { args: [directory, EXECUTABLE] });
  for (const [path, text] of Object.entries(files)) {
    Deno.mkdirSync(root + path.slice(0, path.lastIndexOf("/")), { recursive: true });
    if (text.startsWith("-> ")) Deno.symlinkSync(text.slice(3), root + path);
    else Deno.writeTextFileSync(root + path, text, { mode: text.startsWith("#!") ? 0o755 : 0o644 });
  }
  const cgroup = await sh(
    `hierarchy=$(findmnt --first-only -n -t cgroup2 -o TARGET)
    mktemp -d "$hierarchy$(sed -n 's/^0:://p' /proc/self/cgroup)/mergerfs-test.XXXXXX"`,
  );
  const outer = new Deno.Command("/bin/bash", { args: ["-ec", BOOT, "bash", root, cgroup], stdin: "null" }).spawn();
  const log = () => Deno.readTextFileSync(`${root}/dev/console`);
  let ended = false;
  outer.status.then(() => ended = true);
  const enter = (...argv: string[]) => {
    const first = Deno.readTextFileSync(`/proc/${outer.pid}/task/${outer.pid}/children`).trim();
    // Its systemd hears only a process that is in one of its own control groups.
    const join = 'echo $$ >"$0/init.scope/cgroup.procs"; exec nsenter --all --preserve-credentials -t "$@"';
    return run(["/bin/sh", "-ec", join, cgroup, first, ...argv], { seconds: 60 });
  };
  const machine: Machine = {
    root,
    async sh(script) {
      const name = `/record/${crypto.randomUUID()}`;
      Deno.writeTextFileSync(root + name, `exec >${name}.out 2>&1\n${script}`);
      const { code, stderr } = await enter("systemd-run", "-q", "-pType=oneshot", "bash", "-euo", "pipefail", name);
      const output = await Deno.readTextFile(`${root}${name}.out`).catch(() => stderr);
      assert.equal(code, 0, `${script}\n${output}`);
      return output.trimEnd();
    },
    async shutDown() {
      await enter("systemctl", "--no-block", "start", "exit.target");
      await eventually(() => assert.ok(ended, "The machine did not shut down"), 60);
      return log();
    },
  };
  try {
    await eventually(async () => {
      assert.ok(ended || (await enter("systemctl", "is-active", "default.target")).code === 0, "It did not boot");
    }, 60);
    assert.ok(!ended, "systemd ended");
    await body(machine);
  } catch (error) {
    console.log(`systemd's log:\n${log()}`);
    throw error;
  } finally {
    if (!ended) outer.kill("SIGKILL");
    await outer.status;
    await eventually(() => sh('find "$1" -depth -type d -delete', { args: [cgroup] }));
    await sh("umount -n -l root", { cwd: directory });
  }
}
