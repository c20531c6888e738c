import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import {
  EXECUTABLE,
  findMounts,
  mergerfs,
  python,
  readTree,
  run,
  scratchDirectory,
  sh,
  withBranches,
  withDisposableSystem,
  writeTree,
} from "../support/mod.ts";

const FILES = [
  "bin/mergerfs",
  "lib/systemd/system/mergerfs-tier@.service",
  "lib/systemd/system/mergerfs-tier@.timer",
  "lib/systemd/system/mergerfs@.service",
  "share/bash-completion/completions/mergerfs",
  "share/fish/vendor_completions.d/mergerfs.fish",
  "share/man/man1/mergerfs.1",
  "share/zsh/site-functions/_mergerfs",
];

const find = async (cwd: string, test: string) =>
  (await sh(`find . ${test} -printf '%P\\n' | sort`, { cwd })).split("\n").filter(Boolean);

async function installed(prefix = scratchDirectory()) {
  await sh('umask 077; "$1" install --prefix "$2"', { args: [EXECUTABLE, prefix] });
  return prefix;
}

describe("install", () => {
  it("puts every file in place, readable by all whatever the umask", async () => {
    const prefix = await installed();
    assert.deepEqual(await find(prefix, "-type f"), FILES);
    assert.deepEqual(await find(prefix, "! -perm -o=r"), []);
    await sh('cmp "$1" bin/mergerfs', { cwd: prefix, args: [EXECUTABLE] });
  });

  it("makes links that answer to their own names", async () => {
    const prefix = await installed();
    const links = await find(prefix, "-type l ! -path './share/*'");
    assert.ok(links.includes("sbin/mount.mergerfs") && links.includes("sbin/mount.fuse.mergerfs"));
    for (const link of links) {
      const { stdout } = await run([`${prefix}/${link}`, "--help"]);
      assert.ok(stdout.includes(`Usage: ${link.split("/").at(-1)} `), `${link} said: ${stdout}`);
      const page = await sh('cat "$(man -M share/man -w "${1##*/}")"', { cwd: prefix, args: [link] });
      assert.ok(page.replaceAll("\\-", "-").includes(link.split("/").at(-1)!), `${link} is not in its man page`);
    }
  });

  it("writes units that systemd accepts, under a prefix with a space and a percent sign", async () => {
    const prefix = await installed(`${scratchDirectory()}/my 100%i`);
    const units = ["mergerfs@media.service", "mergerfs-tier@media.service", "mergerfs-tier@media.timer"];
    const env = { SYSTEMD_UNIT_PATH: `${prefix}/lib/systemd/system:`, MANPATH: `${prefix}/share/man` };
    const { code, stdout, stderr } = await run(["systemd-analyze", "verify", ...units], { env });
    // It also reports on the machine's own units.
    assert.deepEqual((stdout + stderr).split("\n").filter((line) => line.includes("mergerfs")), []);
    assert.equal(code, 0);
  });

  it("writes a man page that renders without a warning, and completions that their shells read", async () => {
    const cwd = `${await installed()}/share`;
    const { stdout, stderr } = await run(["man", "--warnings=w", "-l", "man/man1/mergerfs.1"], { cwd });
    assert.equal(stderr, "");
    assert.match(stdout, /mergerfs install/);
    await sh("bash -n bash-completion/completions/*; zsh -n zsh/site-functions/*; fish -n fish/*/*", { cwd });
  });

  it("replaces itself while it runs", async () => {
    const prefix = await installed();
    const before = Deno.statSync(`${prefix}/bin/mergerfs`).ino;
    await sh("bin/mergerfs install --prefix .", { cwd: prefix });
    assert.notEqual(Deno.statSync(`${prefix}/bin/mergerfs`).ino, before);
    assert.deepEqual(await find(prefix, "-type f"), FILES);
  });

  it("changes nothing where another mergerfs is, unless forced", async () => {
    const prefix = scratchDirectory();
    const theirs = { "bin/mergerfs": "#!/bin/sh\necho mergerfs v2.42.0\n", "share/man/man1/mergerfs.1": "theirs" };
    writeTree(prefix, theirs);
    Deno.chmodSync(`${prefix}/bin/mergerfs`, 0o755);
    const { code, stderr } = await mergerfs(["install", "--prefix", prefix]);
    assert.equal(code, 1);
    assert.match(stderr, /bin\/mergerfs.*mergerfs\.1.*--force/);
    assert.deepEqual(readTree(prefix), theirs);

    assert.equal((await mergerfs(["install", "--prefix", prefix, "--force"])).code, 0);
    assert.match(await sh("bin/mergerfs --version", { cwd: prefix }), /^mergerfs-deno /);
  });

  it("tells an ordinary user who cannot write there what to do", async () => {
    const { code, stderr } = await mergerfs(["install", "--prefix", scratchDirectory()], { user: { uid: 1500 } });
    assert.equal(code, 1);
    assert.match(stderr, /cannot write .*with sudo.*--prefix/);
  });

  it("refuses an empty prefix, as from an unset variable", async () => {
    const root = scratchDirectory();
    assert.equal((await mergerfs(["install", "--destdir", root, "--prefix", ""])).code, 2);
    assert.deepEqual(readTree(root), {});
  });

  it("by default leaves what mount(8) needs, with the first copy gone", () =>
    withDisposableSystem(() =>
      withBranches({ branches: [{ files: { a: "1" } }, { files: { b: "2" } }] }, async (pool) => {
        const args = [EXECUTABLE, pool.branches.join(":"), pool.root];
        await sh('cp "$1" lone; ./lone install --force; rm lone', { cwd: pool.directory, args });
        for (const type of ["mergerfs", "fuse.mergerfs"]) {
          await sh(`mount -t ${type} "$2" "$3"`, { args });
          assert.deepEqual(readTree(pool.root), { a: "1", b: "2" });
          await sh('umount "$3"', { args });
        }
        await sh("/usr/local/bin/mergerfs uninstall; test ! -L /sbin/mount.mergerfs");
      })
    ));

  it("writes a unit whose command reports readiness once the pool serves, and unmounts on SIGTERM", () =>
    withBranches({ branches: [{ files: { a: "1" } }] }, async (pool) => {
      const unit = Deno.readTextFileSync(`${await installed()}/lib/systemd/system/mergerfs@.service`);
      const command = /^ExecStart=(.*)$/m.exec(unit)![1].replace("/etc/mergerfs/%i", `${pool.directory}/media`);
      writeTree(pool.directory, { "media.toml": `mountpoint = "${pool.root}"\nbranches = ["${pool.branch(0)}"]\n` });
      const said = await python(
        `
        import shlex, socket, struct, subprocess
        systemd = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        systemd.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
        systemd.bind("notify")
        main = subprocess.Popen(shlex.split(sys.argv[1]), env={"NOTIFY_SOCKET": os.path.abspath("notify")})
        message, credentials, _, _ = systemd.recvmsg(4096, 64)
        sender, _, _ = struct.unpack("iii", credentials[0][2])
        print(b"READY=1" in message.split(), sender == main.pid, os.listdir("pool"))
        main.terminate()
        print(main.wait())`,
        { cwd: pool.directory, args: [command], seconds: 15 },
      );
      assert.equal(said, "True True ['a']\n0");
      assert.deepEqual(findMounts(pool.root), []);
    }));
});

describe("uninstall", () => {
  it("takes away what was installed, and nothing else", async () => {
    const prefix = await installed();
    writeTree(prefix, { "bin/other": "x", "share/man/man1/mergerfs.1": "someone else's page" });
    const { code, stderr } = await run([`${prefix}/bin/mergerfs`, "uninstall", "--prefix", prefix]);
    assert.equal(code, 0);
    assert.match(stderr, /mergerfs\.1.* belongs to another mergerfs/);
    assert.deepEqual(await find(prefix, "! -type d"), ["bin/other", "share/man/man1/mergerfs.1"]);
  });

  it("leaves another mergerfs and its links alone", async () => {
    const prefix = scratchDirectory();
    const theirs = { "bin/mergerfs": "theirs", "sbin/mount.mergerfs": `-> ${prefix}/bin/mergerfs` };
    writeTree(prefix, theirs);
    const { code, stderr } = await mergerfs(["uninstall", "--prefix", prefix]);
    assert.equal(code, 1);
    assert.match(stderr, /not installed/);
    assert.deepEqual(readTree(prefix), theirs);
  });
});

describe("the lone executable", () => {
  it("mounts with an empty environment on a read-only root, and serves on after it is deleted", () =>
    withBranches({ branches: 1 }, async (pool) => {
      await sh(
        `mkdir root
        mount -n --bind -o ro / root
        for each in dev proc; do mount -n --bind /$each root/$each; done
        mount -n -t tmpfs tmpfs root/mnt
        mkdir root/mnt/branch root/mnt/pool
        mount -n --bind branch0 root/mnt/branch
        cp "$1" root/mnt/lone
        chroot root env -i /mnt/lone -o minfreespace=0 /mnt/branch /mnt/pool
        rm root/mnt/lone
        for n in 1 2 3 4; do echo $n > root/mnt/pool/$n & done; wait`,
        { cwd: pool.directory, args: [EXECUTABLE] },
      );
      assert.deepEqual(readTree(pool.branch(0)), { 1: "1\n", 2: "2\n", 3: "3\n", 4: "4\n" });
    }));

  it("heeds no project file in the working directory, and writes nothing there or in HOME", () =>
    withBranches({ branches: [{ files: { a: "1" } }] }, async (pool) => {
      const home = scratchDirectory();
      const files = { "deno.json": "{ broken", "package.json": "{ broken", ".npmrc": "=" };
      writeTree(home, files);
      const env = { HOME: home, XDG_CACHE_HOME: home, DENO_DIR: home, TMPDIR: home };
      assert.equal((await mergerfs([pool.branch(0), pool.root], { cwd: home, env, clearEnv: true })).code, 0);
      assert.deepEqual(readTree(pool.root), { a: "1" });
      await sh('umount "$1"', { args: [pool.root] });
      assert.deepEqual(readTree(home), files);
    }));
});
