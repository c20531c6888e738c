/**
 * What the tests of the upkeep commands share.
 *
 * @module
 */
import assert from "node:assert/strict";
import { mergerfs, python, sh } from "./programs.ts";

/** Runs a command that must end with `status`, and returns all that it printed. */
export async function command(status: number, ...args: string[]): Promise<string> {
  const { code, stdout, stderr } = await mergerfs(args, { seconds: 120 });
  assert.equal(code, status, `mergerfs ${args.join(" ")}\n${stdout.slice(-3000)}${stderr}`);
  return stdout + stderr;
}

/** Fills `root` with about `count` files of every kind: hard links across directories, holes, attributes, odd names. */
export async function growTree(root: string, count: number): Promise<void> {
  await python(
    `
    import random, subprocess
    random.seed(1)
    os.chdir(sys.argv[1])
    count = int(sys.argv[2])
    os.makedirs("links"); os.makedirs("empty/inside", 0o710)
    for i in range(count):
        path = f"tree/{i // 200}/{i // 20}/{i}"
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with open(path, "wb") as file:
            file.write(random.randbytes(random.choice([0, 100, 4096, 9000])))
            if i % 50 == 1: file.seek(3 << 20); file.write(b"island"); file.truncate(8 << 20)
        if i % 7 == 0: os.setxattr(path, "user.note", random.randbytes(20))
        if i % 9 == 0: os.chown(path, 1500, 2000); os.chmod(path, 0o4750)
        if i % 11 == 0: os.link(path, f"links/{i}")
        if i % 13 == 0: os.symlink(str(i), path + ".link")
        os.utime(path, ns=(10**18 + i, 10**18 + i))
    open(b"odd \\xff\\n\\\\ name", "w").write("odd")
    os.mkfifo("fifo")
    os.chown("tree/0", 1500, 2000); os.setxattr("tree/0", "user.note", b"directory")
    subprocess.run(["setfacl", "-m", "u:1501:r", "tree/0/0/2"], check=True)
    subprocess.run(["setfacl", "-m", "d:g:2000:rx", "tree/0/0"], check=True)
    for directory, _, _ in os.walk("."): os.utime(directory, (10**9, 10**9))`,
    { args: [root, String(count)] },
  );
}

/** What a checksum run of rsync would change to make `copy` the same as `reference`, but for their roots. */
export async function differences(reference: string, copy: string): Promise<string[]> {
  // xfs shows root each ACL a second time, as an attribute. With any such filter, rsync's own must be repeated.
  const script = 'rsync -aHAXcni --delete -f "-x trusted.SGI_ACL_*" -f "-x system.*" "$1/" "$2/"';
  const listed = await sh(script, { args: [reference, copy], seconds: 120 });
  return listed.split("\n").filter((line) => line !== "" && !line.endsWith(" ./"));
}
