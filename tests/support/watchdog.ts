const TIMED_OUT = 124;

const SCRIPT = `
  timeout "$2" cat && exit
  findmnt -rn -t fuse.mergerfs -o TARGET | grep "^$1/" | while read -r target; do
    umount -n -c -i -f "$(env printf %b "$target")"
  done
  exit ${TIMED_OUT}`;

/**
 * Aborts every pool under `directory` after `seconds`, unless stopped first. It is a process of its own, because no
 * timer fires while a test waits in a synchronous call. `stop` tells whether the time had run out.
 */
export function watch(directory: string, seconds: number): { stop(): Promise<boolean> } {
  const args = ["-c", SCRIPT, "watchdog", directory, String(seconds)];
  const child = new Deno.Command("/bin/sh", { args, cwd: "/", stdin: "piped", stderr: "null" }).spawn();
  return {
    async stop() {
      await child.stdin.close().catch(() => {});
      return (await child.status).code === TIMED_OUT;
    },
  };
}
