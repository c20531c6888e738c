import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import {
  assertErrno,
  type BranchSpec,
  eventually,
  findMounts,
  type Pool,
  python,
  sys,
  withPool,
} from "../support/mod.ts";
import { countRequests, dropNames, statusOf } from "../support/observe.ts";

const user = { uid: 1500 };
const DENIED = /Permission denied/;

describe("xattr and security-capability", () => {
  it("hide attributes as each says", () =>
    withPool({ branches: [{ files: { f: "" } }] }, (pool) => {
      const path = pool.path("f");
      // Revision 2, effective, with CAP_NET_RAW permitted.
      const capability = new Uint8Array(Uint32Array.of(0x02000001, 1 << 13, 0, 0, 0).buffer);
      sys.setxattr(path, "security.capability", capability);
      sys.setxattr(path, "user.note", "text");
      assert.deepEqual(sys.getxattrBytes(path, "security.capability"), capability);
      pool.set("security-capability", "false");
      assertErrno("ENODATA", () => sys.getxattr(path, "security.capability"));
      assert.equal(sys.getxattr(path, "user.note"), "text");

      const calls = [
        () => sys.getxattr(path, "user.note"),
        () => sys.setxattr(path, "user.note", "other"),
        () => sys.removexattr(path, "user.note"),
      ];
      pool.set("xattr", "noattr");
      for (const call of calls) assertErrno("ENODATA", call);
      assert.deepEqual(sys.listxattr(path), []);
      pool.set("xattr", "nosys");
      for (const call of [...calls, () => sys.listxattr(path), () => pool.get("xattr")]) {
        assertErrno("EOPNOTSUPP", call);
      }
      assert.equal(sys.getxattr(pool.branch(0, "f"), "user.note"), "text");
    }));
});

describe("who may do what", () => {
  for (const [options, heeded] of [["posix-acl=false", false], ["posix-acl", true]] as const) {
    it(`${heeded ? "follows" : "ignores"} an ACL under ${options}`, () =>
      withPool({ branches: [{ files: { f: "text" } }], options }, async (pool) => {
        await pool.sh("chmod 600 $B0/f; setfacl -m u:1500:r $B0/f");
        if (!heeded) return assert.rejects(pool.sh("cat f", { user }), DENIED);
        assert.equal(await pool.sh("cat f", { user }), "text");
        await pool.sh("setfacl -x u:1500 f");
        await assert.rejects(pool.sh("cat f", { user }), DENIED);
      }));
  }

  it("is checked by the daemon, as the caller, under kernel-permissions-check=false", () =>
    withPool({
      branches: [{ files: { secret: "text", shared: "text", "closed/f": "text", "open/": "" } }],
      before: ([branch]) => Deno.chmodSync(`${branch}/secret`, 0o600),
      options: "kernel-permissions-check=false",
    }, async (pool) => {
      assert.ok(!findMounts(pool.root)[0].options.includes("default_permissions"));
      await pool.sh("chmod 700 closed; chmod 777 open; chmod 640 shared; chgrp 2000 shared; cat closed/f");
      const allowed = await pool.sh(
        `for try in 'cat secret' 'cat shared' 'test -r secret' 'echo >> secret' 'truncate -s0 secret' 'chmod 666 secret' \\
          'chown 1500 secret' 'touch secret' 'rm -f secret' 'mv secret open/' 'ln secret link' 'mkdir d' 'touch new' \\
          'ln -s a b' 'ls closed' 'cat closed/f' 'rmdir open' 'setfattr -n user.a -v b secret' 'cd closed'
        do if (eval "$try") &> /dev/null; then echo "$try"; fi; done`,
        { user },
      );
      assert.equal(allowed, "");
      assert.equal(await pool.sh("cp shared open/; cat open/shared", { user: { ...user, groups: [2000] } }), "text");
    }));

  it("lets nobody else in under allow_other=false, and shows what uid, gid and umask say", () =>
    withPool({ branches: 1, options: "allow_other=false,uid=1000,gid=2000,umask=027" }, async (pool) => {
      await assert.rejects(pool.sh(`stat ${pool.root}/`, { user: { uid: 1000 }, cwd: "/" }), DENIED);
      const shown = await pool.sh("umask 022; touch f; stat -c '%u:%g %a' . f $B0/f");
      assert.equal(shown, "1000:2000 750\n1000:2000 750\n0:0 644");
    }));

  const KILLPRIV = [
    ["handle-killpriv,handle-killpriv-v2", false],
    ["handle-killpriv,handle-killpriv-v2=false", true],
    ["handle-killpriv=false,handle-killpriv-v2=false", true],
  ] as const;
  for (const [options, asks] of KILLPRIV) {
    it(`clears setuid and setgid under ${options}, and ${asks ? "asks" : "does not ask"} before each write`, () =>
      withPool({ branches: 1, options: `debug,cache.files=partial,${options}` }, async (pool) => {
        await pool.sh("touch written truncated emptied given plain; chmod 6777 written truncated emptied given");
        await pool.sh("echo x >> written; truncate -s1 truncated; : > emptied", { user });
        await pool.sh("chown 1500 given");
        assert.equal(
          await pool.sh("stat -c %a {.,$B0}/{written,truncated,emptied,given} | xargs"),
          "777 ".repeat(8).trim(),
        );
        const write = (fd: number) => Array.from({ length: 20 }, () => sys.write(fd, "x"));
        const asked = await countRequests(
          pool,
          "GETXATTR",
          () => sys.withOpen(pool.path("plain"), sys.O_WRONLY, write),
        );
        assert.equal(asked >= 20, asks, `${asked} requests`);
      }));
  }

  /** Mounts the pool again with ids shifted up by 1000, makes a file there as 1500, and prints its owner. */
  const ID_MAPPED = `
    import ctypes, struct, subprocess
    libc = ctypes.CDLL(None, use_errno=True)
    def call(*args):
        result = libc.syscall(*args)
        if result < 0: sys.exit(os.strerror(ctypes.get_errno()))
        return result
    OPEN_TREE, MOUNT_SETATTR, AT_FDCWD, AT_EMPTY_PATH, MOUNT_ATTR_IDMAP = 428, 442, -100, 0x1000, 1 << 20
    holder = subprocess.Popen(["unshare", "-U", "sh", "-c", "echo; read end"], stdin=-1, stdout=-1)
    holder.stdout.readline()
    for name in ["uid_map", "gid_map"]:
        with open(f"/proc/{holder.pid}/{name}", "w") as file: file.write("0 1000 1000")
    tree = call(OPEN_TREE, AT_FDCWD, sys.argv[1].encode(), 1)
    attributes = struct.pack("4Q", MOUNT_ATTR_IDMAP, 0, 0, os.open(f"/proc/{holder.pid}/ns/user", os.O_RDONLY))
    call(MOUNT_SETATTR, tree, b"", AT_EMPTY_PATH, attributes, len(attributes))
    os.setgid(1500); os.setuid(1500)
    print(os.fstat(os.open("f", os.O_CREAT, dir_fd=tree)).st_uid)`;

  it("maps ids in an id-mapped mount, which allow-idmap=false refuses", () =>
    withPool({ branches: 1, before: ([branch]) => Deno.chmodSync(branch, 0o777) }, async (pool) => {
      assert.equal(await python(ID_MAPPED, { args: [pool.root] }), "1500");
      assert.equal(sys.stat(pool.branch(0, "f")).uid, 500);
      await pool.unmount();
      await pool.mount("allow-idmap=false");
      await assert.rejects(python(ID_MAPPED, { args: [pool.root] }), /Invalid argument/);
    }));
});

describe("for NFS", () => {
  it("nfsopenhack lets the owner write to an empty read-only file, where it says", () =>
    // The kernel's own check would refuse first; an NFS server skips that for the owner.
    withPool({ branches: [{ files: { ".git/": "" } }], options: "kernel-permissions-check=false" }, async (pool) => {
      await pool.sh("touch .git/f f other; echo x > full; chown 1500 .git/f f full; chmod 444 .git/f f full other");
      const writable = () =>
        pool.sh("for f in .git/f f full other; do (: >> $f && echo $f) 2>&- || true; done", { user });
      for (const [mode, names] of [["off", ""], ["git", ".git/f"], ["all", ".git/f\nf"]]) {
        pool.set("nfsopenhack", mode);
        assert.equal(await writable(), names, mode);
      }
      assert.equal(await pool.sh("stat -c %a $B0/f"), "444");
    }));

  function readByHandle(pool: Pool, handle: Uint8Array): string {
    const fd = sys.openByHandle(pool.root, handle);
    try {
      return sys.preadText(fd);
    } finally {
      sys.close(fd);
    }
  }

  /** Has the kernel forget the pool's names, and waits until the daemon hears of it. */
  async function forget(pool: Pool): Promise<void> {
    await eventually(async () => {
      await dropNames(pool);
      assert.match(pool.log(), /FORGET/);
    });
  }

  const NESTED: BranchSpec[] = [{ files: { "a/": "" } }, {
    files: { "a/b/f": "text", "a/b/gone": "", "a/old": "renamed" },
  }];

  it("a handle opens after the kernel has dropped its caches, under never-forget-nodes", () =>
    withPool({ branches: NESTED, options: "debug,never-forget-nodes" }, async (pool) => {
      const [file, gone, renamed, directory] = ["a/b/f", "a/b/gone", "a/old", "a/b"].map((name) =>
        sys.nameToHandle(pool.path(name))
      );
      await pool.sh("rm a/b/gone; mv a/old new; touch a/b/next");
      await forget(pool);
      const reconnected = await countRequests(pool, "LOOKUP", () => {
        const fd = sys.openByHandle(pool.root, directory, sys.O_DIRECTORY);
        assert.equal(Deno.readLinkSync(`/proc/self/fd/${fd}`), pool.path("a/b"));
        sys.close(fd);
      });
      assert.ok(reconnected > 0, "The kernel had forgotten the directory");
      assert.deepEqual([readByHandle(pool, file), readByHandle(pool, renamed)], ["text", "renamed"]);
      assertErrno("ESTALE", () => readByHandle(pool, gone));

      await pool.unmount();
      await pool.mount();
      await pool.sh("ls -lR");
      assertErrno("ESTALE", () => readByHandle(pool, file));
    }));

  it("a handle lasts for remember-nodes seconds, and then names no other file", () =>
    withPool({ branches: NESTED, options: "debug,remember-nodes=3600" }, async (pool) => {
      const handle = sys.nameToHandle(pool.path("a/b/f"));
      await forget(pool);
      pool.set("cmd.gc", "");
      assert.equal(readByHandle(pool, handle), "text");

      const held = statusOf(pool).nodes;
      pool.set("remember-nodes", "0.1");
      await eventually(async () => {
        await dropNames(pool);
        pool.set("cmd.gc1", "");
        assert.equal(statusOf(pool).nodes, held - 3);
      });
      await pool.sh("touch x y z");
      assertErrno("ESTALE", () => readByHandle(pool, handle));
    }));

  it("export-support=false gives no handles", () =>
    withPool({ branches: NESTED, options: "export-support=false" }, (pool) => {
      assertErrno("EOPNOTSUPP", () => sys.nameToHandle(pool.path("a/b/f")));
    }));
});
