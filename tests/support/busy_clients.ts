/**
 * Clients that notice any request that fails, is lost or takes effect twice.
 *
 * @module
 */
import assert from "node:assert/strict";
import type { Pool, PoolSpec } from "./pool.ts";
import type { Tree } from "./tree.ts";
import { record, SECONDS, withClients } from "./upheaval.ts";

const APPENDED = { a: "shared", b: "shared", c: "wandering/1" };

const appender = ([name, file]: [string, string]) => `
  fd = os.open("${file}", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
  for n in rounds():
      line = f"${name} {n} {'.' * (n * 37 % 300)}\\n".encode()
      assert os.write(fd, line) == len(line)
  os.close(fd)
  print(n + 1)`;

/** The directory has a copy on every branch, and one of the appenders' files is in it. */
const RENAMER = `
  while os.stat("wandering/1").st_size == 0: pass
  for n in rounds():
      os.rename("wandering", "wandered")
      assert sorted(os.listdir("wandered")) == ["0", "1", "2"]
      os.rename("wandered", "wandering")
      assert "wandered" not in os.listdir(".")
      with open("new", "x") as file: file.write(str(n))
      os.rename("new", "replaced")
      assert open("replaced").read() == str(n)`;

const EXCHANGER = `
  import ctypes
  libc = ctypes.CDLL(None, use_errno=True)
  for n in rounds():
      assert libc.renameat2(-100, b"left", -100, b"right", 2) == 0, os.strerror(ctypes.get_errno())
      assert open("left").read() + open("right").read() == ("LR" if n % 2 else "RL")`;

const LISTER = `
  for n in rounds(): assert sorted(map(int, os.listdir("many"))) == list(range(600))`;

/** Each of these calls gives an error if it is made twice. */
const MAKER = `
  for n in rounds():
      os.mkdir("made")
      fd = os.open("made/file", os.O_RDWR | os.O_CREAT | os.O_EXCL)
      os.symlink("file", "made/symlink")
      os.mkfifo("made/fifo")
      os.link("made/file", "made/link")
      os.setxattr("made/file", "user.n", b"n", os.XATTR_CREATE)
      os.removexattr("made/file", "user.n")
      assert os.fstat(fd).st_nlink == 2
      for name in ["file", "symlink", "fifo", "link"]: os.unlink("made/" + name)
      os.rmdir("made")
      os.write(fd, b"nameless")
      assert os.pread(fd, 99, 0) == b"nameless"
      os.close(fd)
      fd = os.open(".", os.O_RDWR | os.O_TMPFILE)
      os.write(fd, b"temporary")
      assert os.pread(fd, 99, 0) == b"temporary"
      os.close(fd)`;

const BULK_WRITER = `
  fd = os.open("bulk", os.O_RDWR | os.O_CREAT)
  for n in rounds():
      data = os.urandom(1000) * 700
      assert os.pwrite(fd, data, n % 7) == len(data)
      assert os.pread(fd, len(data), n % 7) == data`;

function filesOn(branch: number): Tree {
  const many = Array.from({ length: 300 }, (_, i) => [`many/${branch * 150 + i}`, ""]);
  const own = [{ left: "L" }, { right: "R" }, {}][branch];
  return { ...Object.fromEntries(many), ...own, [`wandering/${branch}`]: "" };
}

/** The pool that {@link whileBusy} needs. */
export const BUSY_POOL: PoolSpec = {
  branches: [0, 1, 2].map((branch) => ({ size: "2G", files: filesOn(branch) })),
  seconds: SECONDS,
};

/** Runs `body` while clients append, rename, list, make and remove. Then checks that every record is there once. */
export async function whileBusy(pool: Pool, body: () => Promise<void>): Promise<void> {
  const appenders = Object.entries(APPENDED).map(appender);
  const counts = await withClients(pool, [...appenders, RENAMER, EXCHANGER, LISTER, MAKER, BULK_WRITER], body);
  Object.entries(APPENDED).forEach(([name, file], index) => {
    const lines = Deno.readTextFileSync(pool.path(file)).split("\n").slice(0, -1);
    assert.equal(lines.find((line) => !/^[abc] \d+ \.*$/.test(line)), undefined);
    const own = lines.filter((line) => line[0] === name);
    own.forEach((line, n) => assert.equal(line, `${name} ${n} ${".".repeat(n * 37 % 300)}`));
    assert.equal(own.length, Number(counts[index]));
  });
  assert.equal(pool.where("replaced").length, 1);
  assert.doesNotMatch(pool.log(), /this is a bug/);
  record(`${counts.slice(0, appenders.length).join(" + ")} records appended`);
}
