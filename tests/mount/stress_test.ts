import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { eventually, type Pool, python, readTree, withPool } from "../support/mod.ts";

/** For a long run by hand, raise this and `MERGERFS_TEST_SECONDS`. */
const SECONDS = Number(Deno.env.get("MERGERFS_STRESS_SECONDS") ?? 4);

/**
 * Each step names the errors that a race can give on ext4, and any other is printed. Every file is complete before it
 * gets a shared name and carries its own checksum, so a reader can tell a torn or foreign one.
 */
const CLIENTS = `
  import errno, random, time, zlib
  from errno import EEXIST, ENOENT, ENOTEMPTY
  deadline = time.time() + float(sys.argv[1])
  directory = lambda: f"d{random.randrange(3)}"
  shared = lambda: f"{directory()}/f{random.randrange(6)}"
  fleeting = lambda: f"{directory()}/s{random.randrange(2)}"

  def make(path):
      body = random.randbytes(random.choice([1, 500, 9000]))
      with open(path, "xb") as file: file.write(zlib.crc32(body).to_bytes(4, "big") + body)
  def verify(path):
      with open(path, "rb") as file:
          data = file.read()
          assert os.fstat(file.fileno()).st_size == len(data), "wrong size"
      assert len(data) > 4 and zlib.crc32(data[4:]).to_bytes(4, "big") == data[:4], "wrong contents"
  def publish(path):
      draft = f"{directory()}/draft{os.getpid()}"
      make(draft)
      os.rename(draft, path)
  def private():
      first, second, third = (f"{directory()}/{name}{os.getpid()}" for name in "abc")
      make(first); os.link(first, second); os.rename(first, third)
      assert os.stat(second).st_nlink == 2, "wrong link count"
      os.unlink(second); verify(third); os.unlink(third)
  def listing():
      names = os.listdir(directory())
      assert len(names) == len(set(names)), "a name is listed twice"

  steps = {
      "publish": (lambda: publish(shared()), []),
      "replace": (lambda: publish("d0/constant"), []),
      "read replaced": (lambda: verify("d0/constant"), []),
      "stat replaced": (lambda: os.stat("d0/constant"), []),
      "private": (private, []),
      "list": (listing, []),
      "read": (lambda: verify(shared()), [ENOENT]),
      "chmod": (lambda: os.chmod(shared(), 0o664), [ENOENT]),
      "rename": (lambda: os.rename(shared(), shared()), [ENOENT]),
      "link": (lambda: os.link(shared(), shared()), [ENOENT, EEXIST]),
      "unlink": (lambda: os.unlink(shared()), [ENOENT]),
      "mkdir": (lambda: os.mkdir(fleeting()), [EEXIST]),
      "rmdir": (lambda: os.rmdir(fleeting()), [ENOENT, ENOTEMPTY]),
      "rename directory": (lambda: os.rename(fleeting(), fleeting()), [ENOENT, ENOTEMPTY]),
      "create inside": (lambda: open(f"{fleeting()}/f", "a").close(), [ENOENT]),
      "unlink inside": (lambda: os.unlink(f"{fleeting()}/f"), [ENOENT]),
      "rename above": (lambda: os.rename(*random.sample([f"{root}/left", f"{root}/right"], 2)), [ENOENT]),
  }

  root = os.getcwd()
  os.makedirs("left/work"); os.chdir("left/work")
  for name in ["d0", "d1", "d2"]: os.mkdir(name)
  make("d0/constant")
  for _ in range(16):
      if os.fork(): continue
      random.seed()
      wrong = set()
      while time.time() < deadline:
          name, (step, allowed) = random.choice(list(steps.items()))
          try: step()
          except AssertionError as error: wrong.add(f"{name}: {error}")
          except OSError as error:
              if error.errno not in allowed: wrong.add(f"{name}: {errno.errorcode[error.errno]}")
      os.write(1, "".join(f"{line}\\n" for line in wrong).encode())
      os._exit(0)
  assert all(os.wait()[1] == 0 for _ in range(16))`;

const status = (pool: Pool) => JSON.parse(pool.get("status"));

/** What the daemon's processes have open on the branches. */
function branchDescriptors(pool: Pool): string[] {
  const { pid, supervisor } = status(pool);
  return [pid, supervisor]
    .flatMap((id) => [...Deno.readDirSync(`/proc/${id}/fd`)].map(({ name }) => `/proc/${id}/fd/${name}`))
    .map((link) => Deno.readLinkSync(link))
    .filter((target) => pool.branches.some((branch) => target.startsWith(branch)));
}

describe("sixteen processes in shared directories", () => {
  it("meet no wrong error, use several workers, and leave no descriptor, handle or node behind", () =>
    withPool({ seconds: SECONDS + 50 }, async (pool) => {
      const { nodes } = status(pool);
      const wrong = await python(CLIENTS, { cwd: pool.root, args: [String(SECONDS)], seconds: SECONDS + 40 });
      assert.deepEqual([...new Set(wrong.split("\n").filter(Boolean))].sort(), []);
      assert.ok(status(pool).workers.filter((served: number) => served > 50).length > 1, pool.get("status"));

      await pool.sh("rm -r ./*");
      assert.deepEqual(pool.branches.map((branch) => readTree(branch)), [{}, {}, {}]);
      await eventually(() => {
        const now = status(pool);
        assert.deepEqual([now.nodes, now.handles, now.passthroughFiles, now.restarts], [nodes, 0, 0, 0]);
        assert.deepEqual(branchDescriptors(pool), []);
      });
    }));
});
