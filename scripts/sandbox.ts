/**
 * Runs a program as root in mount and PID namespaces of its own, so that whatever it mounts or starts ends with it,
 * even a pool that hangs.
 *
 * @module
 */
import { setTimeout as delay } from "node:timers/promises";
import { interact } from "./project.ts";

const GRACE_MS = 10_000;

/** What is passed through sudo, which drops the rest of the environment. */
const PASSED_ON = /^(PATH|CI|NO_COLOR|TERM|DENO_NO_UPDATE_CHECK|MERGERFS_.*)$/;

/**
 * Gives the program a tmpfs as `TMPDIR`, a /run for mount(8)'s notes, and a /dev/fuse that ordinary users can open,
 * which some containers lack. The shell stays as PID 1, to reap daemons.
 *
 * A daemon that waits on its own pool cannot be killed until `umount -f` aborts the connection. That reaches every
 * mount of the same pool, so it is kept to those under `TMPDIR`: the machine's own pools are visible here too.
 */
const INIT = `
  abort_pools() {
    findmnt -rn -t fuse.mergerfs -o TARGET | grep "^$TMPDIR/" | while read -r target; do
      umount -n -c -i -f "$(env printf %b "$target")" 2>/dev/null
    done
  }
  trap 'exit 124' TERM
  trap 'exit 130' INT
  trap abort_pools EXIT
  mount -n -t tmpfs -o mode=1777,size=75% scratch "$TMPDIR" &&
    mount -n -t tmpfs -o mode=755 run /run &&
    mknod -m 666 /run/fuse c 10 229 &&
    mount -n --bind /run/fuse /dev/fuse || {
    echo "Cannot prepare a private namespace. It needs mount privileges and /dev/fuse (modprobe fuse)." >&2
    exit 1
  }
  env --default-signal=INT,QUIT "$@" &
  wait $!`;

/** The environment variable that is set inside the sandbox, to its scratch directory. */
export const SCRATCH_VARIABLE = "MERGERFS_SCRATCH";

/** How a sandboxed program ended. */
export interface Ending {
  code: number;
  timedOut: boolean;
  /** Standard output and error, if they were captured. */
  output: string;
}

/** Runs `argv` in a new sandbox for at most `seconds`. The caller must be root. */
export async function runSandboxed(
  argv: readonly string[],
  options: { seconds: number; capture?: boolean; env?: Record<string, string> },
): Promise<Ending> {
  // Under /tmp whatever TMPDIR says, so that other users can reach it.
  const scratch = await Deno.makeTempDir({ dir: "/tmp", prefix: "mergerfs-" });
  const script = options.capture ? `exec 2>&1; ${INIT}` : INIT;
  const child = new Deno.Command("unshare", {
    args: ["--mount", "--pid", "--fork", "--mount-proc", "--kill-child=TERM", "sh", "-c", script, "sh", ...argv],
    // An ordinary user's PATH, which is passed through sudo, lacks mkfs and its like.
    env: {
      PATH: `${Deno.env.get("PATH")}:/usr/sbin:/sbin`,
      ...options.env,
      TMPDIR: scratch,
      [SCRATCH_VARIABLE]: scratch,
    },
    stdin: "null",
    stdout: options.capture ? "piped" : "inherit",
  }).spawn();

  let timedOut = false;
  const timer = setTimeout(() => {
    timedOut = true;
    // unshare ignores gentler signals, and its death sends the shell SIGTERM.
    child.kill("SIGKILL");
  }, options.seconds * 1000);

  let output = "";
  const reading = (async () => {
    if (options.capture) { for await (const text of child.stdout.pipeThrough(new TextDecoderStream())) output += text; }
  })();
  const { code } = await child.status;
  clearTimeout(timer);
  // A process that the kernel cannot end would keep the pipe open for ever.
  await Promise.race([reading, delay(GRACE_MS, undefined, { ref: false })]);
  await Deno.remove(scratch);
  return { code, timedOut, output };
}

/** Runs the current script again through sudo, and returns its exit status. */
export async function rerunAsRoot(env: Record<string, string>): Promise<number> {
  const kept = Object.entries({ ...Deno.env.toObject(), ...env }).filter(([name]) => PASSED_ON.test(name));
  console.error("Mounting needs root, so this goes on under sudo.");
  try {
    return await interact(["sudo", "env", ...kept.map(([name, value]) => `${name}=${value}`), ...currentScript()]);
  } catch (error) {
    throw error instanceof Deno.errors.NotFound ? new Error("There is no sudo here. Run this task as root.") : error;
  }
}

/**
 * Runs the current script again as root in a sandbox, with `env` added, and returns its exit status. The script tells
 * that it is inside by {@link SCRATCH_VARIABLE}.
 */
export async function rerunSandboxed(env: Record<string, string>, seconds: number): Promise<number> {
  if (Deno.uid() !== 0) return rerunAsRoot(env);
  const { code, timedOut } = await runSandboxed(currentScript(), { seconds, env });
  if (timedOut) throw new Error(`Stopped after ${seconds} seconds, which is the limit.`);
  return code;
}

function currentScript(): string[] {
  return [Deno.execPath(), "run", "-A", Deno.mainModule, ...Deno.args];
}
