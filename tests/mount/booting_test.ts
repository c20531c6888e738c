/** What a pool's processes take from whoever starts them, and what they ask of the system. */

import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { eventually, EXECUTABLE, findMounts, type Pool, readTree, sh, withBranches, withPool } from "../support/mod.ts";

const proc = (pid: number, name: string) => Deno.readTextFileSync(`/proc/${pid}/${name}`);
const entries = (path: string) => [...Deno.readDirSync(path)].map(({ name }) => name);

/** The server and the supervisor, once the second has set itself up. */
function processes(pool: Pool): Promise<number[]> {
  const { pid, supervisor } = JSON.parse(pool.get("status"));
  return eventually(() => {
    assert.ok(catches(supervisor, SIGUSR2));
    return [pid, supervisor];
  });
}

/** The last signal that a daemon takes over. */
const SIGUSR2 = 12n;

function catches(pid: number, signal: bigint): boolean {
  return Boolean(BigInt(`0x${/^SigCgt:\s*(\w+)/m.exec(proc(pid, "status"))![1]}`) >> (signal - 1n) & 1n);
}

/** What a process has open. */
function held(pid: number): string[] {
  return entries(`/proc/${pid}/fd`).flatMap((fd) => {
    try {
      return [Deno.readLinkSync(`/proc/${pid}/fd/${fd}`)];
    } catch {
      return [];
    }
  });
}

function schedulingOf(pid: number, thread = String(pid)): { session: number; nice: number } {
  const fields = proc(pid, `task/${thread}/stat`).split(") ").at(-1)!.split(" ").map(Number);
  return { session: fields[3], nice: fields[16] };
}

/** A process's sockets, other than connected Unix ones. */
function reachableSockets(pid: number): string[] {
  const ACCEPTS_CONNECTIONS = "00010000";
  const harmless = proc(pid, "net/unix").split("\n").map((line) => line.split(/ +/))
    .filter(([, , , flags]) => flags !== ACCEPTS_CONNECTIONS).map((fields) => `socket:[${fields[6]}]`);
  return held(pid).filter((name) => name.startsWith("socket:") && !harmless.includes(name));
}

describe("a pool in the background", () => {
  it("keeps no directory, session or descriptor of its caller, even after a crash", () =>
    withBranches({ branches: 1 }, async (pool) => {
      await sh('"$1" branch0 pool <log >output 2>errors 7>lock', { cwd: pool.directory, args: [EXECUTABLE] });
      const check = async () => {
        for (const pid of await processes(pool)) {
          assert.equal(Deno.readLinkSync(`/proc/${pid}/cwd`), "/");
          assert.equal(schedulingOf(pid).session, pid);
          assert.deepEqual(held(pid).filter((path) => /\/(log|output|errors|lock)$/.test(path)), []);
        }
      };
      await check();
      const first = pool.pid;
      Deno.kill(first, "SIGKILL");
      await eventually(() => assert.notEqual(pool.pid, first));
      await check();
    }));

  it("sets every thread's priority, raises its descriptor limit and asks the OOM killer to spare it", () =>
    withBranches({ branches: 1 }, async (pool) => {
      // Few containers let a score be lowered, so the request is what is checked.
      await sh(
        `ulimit -Sn 256
        strace -o calls -y -e trace=write,pwrite64 "$1" -o scheduling-priority=-7 branch0 pool >/dev/null 2>&1`,
        { cwd: pool.directory, args: [EXECUTABLE] },
      );
      assert.match(Deno.readTextFileSync(`${pool.directory}/calls`), /oom_score_adj>, "-1000"/);
      const allowed = await sh(
        "echo -1000 2>/dev/null >/proc/self/oom_score_adj || true; cat /proc/self/oom_score_adj",
      );
      const inheritedLimit = Number(await sh("ulimit -Hn"));
      for (const pid of await processes(pool)) {
        assert.equal(proc(pid, "oom_score_adj").trim(), allowed);
        assert.ok(Number(/^Max open files +(\d+)/m.exec(proc(pid, "limits"))![1]) >= inheritedLimit);
        await eventually(() => {
          const nices = entries(`/proc/${pid}/task`).map((thread) => schedulingOf(pid, thread).nice);
          assert.deepEqual([...new Set(nices)], [-7]);
        });
      }
    }));

  it("listens on no socket, even after SIGUSR1, on which Deno would start its debugger", () =>
    withBranches({ branches: [{ files: { f: "text" } }] }, async (pool) => {
      await sh(`unshare --net sh -c 'ip link set lo up && exec "$0" branch0 pool' "$1"`, {
        cwd: pool.directory,
        args: [EXECUTABLE],
      });
      const pids = await processes(pool);
      // Deno heeds the signal only after its first half second.
      for (let round = 0; round < 5; round++) {
        for (const pid of pids) Deno.kill(pid, "SIGUSR1");
        for (const pid of pids) Deno.kill(pid, "SIGUSR2");
        await new Promise((resolve) => setTimeout(resolve, 250));
        assert.deepEqual(pids.flatMap(reachableSockets), []);
      }
      assert.deepEqual(await processes(pool), pids);
      assert.deepEqual(readTree(pool.root), { f: "text" });
    }));
});

describe("a pool and other mounts", () => {
  it("serves through a bind mount of a subdirectory until the last mount has gone", () =>
    withPool({ branches: [{ files: { "d/a": "1" } }, { files: { "d/b": "2" } }] }, async (pool) => {
      const cwd = pool.directory;
      await sh("mkdir bound; mount -n --bind pool/d bound; umount pool; echo 3 > bound/c", { cwd });
      assert.deepEqual(readTree(`${cwd}/bound`), { a: "1", b: "2", c: "3\n" });
      assert.equal(pool.where("d/c").length, 1);
      await sh("umount bound", { cwd });
      assert.equal((await pool.ended())?.code, 0);
    }));

  it("runs as a container's first process, shows on the host through a shared bind mount, and stops on SIGTERM", () =>
    withBranches({ branches: [{ files: { f: "text" } }] }, async (pool) => {
      const cwd = pool.directory;
      await sh("mkdir -p host/pool volume; mount -n --bind --make-shared host host", { cwd });
      const script = 'mount -n --bind host volume && exec "$0" -f -o minfreespace=0 branch0 volume/pool';
      const namespaces = ["--mount", "--propagation=unchanged", "--pid", "--kill-child", "--mount-proc"];
      const args = [...namespaces, "sh", "-c", script, EXECUTABLE];
      const container = new Deno.Command("unshare", { args, cwd, stdin: "null", stderr: "null" }).spawn();

      await eventually(() => assert.equal(findMounts(`${cwd}/host/pool`).length, 1));
      Deno.chownSync(pool.branch(0), 1500, 1500);
      await eventually(() => sh("cp host/pool/f host/pool/g", { cwd, user: { uid: 1500 } }));
      assert.equal(Deno.statSync(pool.branch(0, "g")).uid, 1500);

      const first = Number(proc(container.pid, `task/${container.pid}/children`));
      await eventually(() => assert.ok(catches(first, SIGUSR2)));
      Deno.kill(first, "SIGTERM");
      assert.equal((await container.status).code, 0);
      assert.deepEqual(findMounts(`${cwd}/host/pool`), []);
    }));
});
