/**
 * Everything that a program can hold on a pool, to be held while the server changes.
 *
 * @module
 */
import assert from "node:assert/strict";
import { assertErrno } from "./errno.ts";
import { eventually } from "./eventually.ts";
import type { Pool, PoolSpec } from "./pool.ts";
import * as sys from "./syscalls.ts";
import { writeTree } from "./tree.ts";

/** Takes hold of something, and returns the check that it still works. The check lets go. */
type Holder = (pool: Pool) => () => unknown;

/** The pool that the holders need. The kernel caches nothing, so every check reaches the server. */
export const UNCACHED_POOL: PoolSpec = { options: "cache.entry=0,cache.attr=0" };

function create(pool: Pool, name: string, flags = 0): number {
  const fd = sys.open(pool.path(name), sys.O_RDWR | (flags & sys.O_DIRECTORY ? 0 : sys.O_CREAT) | flags);
  sys.write(fd, "before ");
  return fd;
}

function checkOpen(fd: number, nlink: number): void {
  sys.write(fd, "after");
  sys.fchmod(fd, 0o640);
  const stat = sys.stat(fd);
  assert.deepEqual([sys.preadText(fd), stat.nlink, stat.mode & 0o777], ["before after", nlink, 0o640]);
  sys.close(fd);
}

/** By what they hold. */
const HOLDERS: Record<string, Holder> = {
  "a file whose directory was renamed"(pool) {
    sys.mkdir(pool.path("old"));
    const fd = create(pool, "old/f", sys.O_APPEND);
    const { ino } = sys.stat(fd);
    sys.rename(pool.path("old"), pool.path("new"));
    return () => {
      checkOpen(fd, 1);
      assert.equal(sys.stat(pool.path("new/f")).ino, ino);
    };
  },
  "a file that was truncated by its open"(pool) {
    const fd = create(pool, "truncated", sys.O_TRUNC | sys.O_EXCL);
    return () => checkOpen(fd, 1);
  },
  "an unlinked file"(pool) {
    const fd = create(pool, "unlinked");
    sys.unlink(pool.path("unlinked"));
    return () => checkOpen(fd, 0);
  },
  "a file that is unlinked only afterwards"(pool) {
    const fd = create(pool, "doomed");
    return () => {
      sys.unlink(pool.path("doomed"));
      checkOpen(fd, 0);
    };
  },
  "a file that a rename replaced"(pool) {
    const fd = create(pool, "replaced");
    writeTree(pool.root, { replacement: "other" });
    sys.rename(pool.path("replacement"), pool.path("replaced"));
    return () => checkOpen(fd, 0);
  },
  "a file whose remaining link was never looked up"(pool) {
    writeTree(pool.branch(1), { seen: "" });
    sys.link(pool.branch(1, "seen"), pool.branch(1, "unseen"));
    const fd = create(pool, "seen");
    sys.unlink(pool.path("seen"));
    return () => checkOpen(fd, 1);
  },
  "an O_TMPFILE file"(pool) {
    const fd = create(pool, "", sys.O_TMPFILE);
    return () => {
      sys.linkOpenFile(fd, pool.path("named"));
      checkOpen(fd, 1);
      assert.equal(Deno.readTextFileSync(pool.path("named")), "before after");
    };
  },
  "a reader with passthrough"(pool) {
    writeTree(pool.branch(2), { read: "before " });
    const fd = sys.open(pool.path("read"));
    return () => {
      Deno.writeTextFileSync(pool.path("read"), "after", { append: true });
      assert.deepEqual([sys.preadText(fd), Deno.readTextFileSync(pool.path("read"))], Array(2).fill("before after"));
      sys.close(fd);
    };
  },
  "a directory stream"(pool) {
    const names = Array.from({ length: 300 }, (_, i) => `${i}`);
    for (const [i, name] of names.entries()) writeTree(pool.branch(i % 3), { [`listed/${name}`]: "" });
    const fd = sys.open(pool.path("listed"), sys.O_DIRECTORY);
    const entries = sys.getdents(fd, 1024);
    return () => {
      for (let some; (some = sys.getdents(fd, 1024)).length > 0;) entries.push(...some);
      assert.deepEqual(entries.map(({ name }) => name).sort(), [".", "..", ...names].sort());
      sys.close(fd);
    };
  },
  "a working directory"(pool) {
    writeTree(pool.root, { "home/deep/f": "text" });
    const shell = new Deno.Command("sh", {
      args: ["-c", "read -r go; mkdir d; cat f; ls ."],
      cwd: pool.path("home/deep"),
      stdin: "piped",
      stdout: "piped",
    }).spawn();
    return async () => {
      await shell.stdin.close();
      assert.equal(new TextDecoder().decode((await shell.output()).stdout), "textd\nf\n");
    };
  },
  "a removed directory"(pool) {
    sys.mkdir(pool.path("removed"), 0o710);
    const fd = sys.open(pool.path("removed"), sys.O_DIRECTORY);
    sys.rmdir(pool.path("removed"));
    return () => {
      assert.deepEqual([sys.stat(fd).nlink, sys.stat(fd).mode], [0, 0o40710]);
      sys.close(fd);
    };
  },
  "a mapping with a dirty page"(pool) {
    const fd = create(pool, "mapped");
    sys.ftruncate(fd, 1 << 20);
    const mapping = sys.mmap(fd, 1 << 20);
    sys.close(fd);
    mapping.bytes[0] = 1;
    return () => {
      mapping.bytes[900_000] = 2;
      mapping.sync();
      mapping.unmap();
      const bytes = Deno.readFileSync(pool.branch(pool.where("mapped")[0], "mapped"));
      assert.deepEqual([bytes[0], bytes[900_000]], [1, 2]);
    };
  },
  "locks"(pool) {
    const fd = create(pool, "locked");
    sys.flock(fd, sys.LOCK_EX);
    sys.lockRange(fd, sys.F_WRLCK);
    return async () => {
      const rival = sys.open(pool.path("locked"), sys.O_RDWR);
      const attempts = [() => sys.flock(rival, sys.LOCK_EX | sys.LOCK_NB), () => sys.lockRange(rival, sys.F_WRLCK)];
      for (const attempt of attempts) assertErrno("EAGAIN", attempt);
      sys.close(fd);
      for (const attempt of attempts) await eventually(attempt);
      sys.close(rival);
    };
  },
  "settings made at run time"(pool) {
    const added = `${pool.directory}/added`;
    Deno.mkdirSync(added);
    pool.set("branches", `+<${added}`);
    pool.set("func.symlink", "ff");
    return () => {
      sys.symlink("target", pool.path("placed"));
      assert.deepEqual([pool.get("func.symlink"), Deno.readLinkSync(`${added}/placed`)], ["ff", "target"]);
    };
  },
};

/** Holds all of them while `change` runs, and fails with the name of each that did not come through. */
export async function whileHolding(pool: Pool, change: () => Promise<unknown>): Promise<void> {
  const checks = Object.entries(HOLDERS).map(([name, hold]) => [name, hold(pool)] as const);
  await change();
  const failures = [];
  for (const [name, check] of checks) {
    try {
      await check();
    } catch (error) {
      failures.push(`${name}: ${error}`);
    }
  }
  assert.deepEqual(failures, []);
}
