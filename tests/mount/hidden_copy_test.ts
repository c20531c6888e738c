import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { type Pool, python, readTree, sys, withPool } from "../support/mod.ts";

const USER = { uid: 1500 };
const REFUSED = /Permission denied|Operation not permitted/;

/** The kernel sends the caller's ids with every request only if id-mapped mounts are off. */
for (const options of ["allow-idmap=true", "allow-idmap=false"]) {
  /** Runs each case in the same pool, in which new files go to the second branch. */
  const withCases = (cases: ((pool: Pool) => Promise<void>)[]) =>
    withPool({ branches: [{ mode: "NC" }, {}], options: `cache.entry=0,cache.attr=0,${options}` }, async (pool) => {
      for (const check of cases) await check(pool);
    });

  describe(`an ordinary user, with ${options}`, () => {
    it("neither changes nor reads another's copy that lies hidden behind their own", () =>
      withCases([changesOwnCopyAlone, cannotReadThroughPolicy, cannotEnterHiddenDirectory]));

    it("cannot lead the daemon through a symlink that stands where another branch has a directory", () =>
      withCases([symlinkIsNotFollowed]));

    it("is held to a sticky directory, and can read but not write the control file", () =>
      withCases([stickyHolds, controlFileIsReadOnly]));
  });
}

async function changesOwnCopyAlone(pool: Pool): Promise<void> {
  await pool.sh("echo mine > $B0/f; chown 1500:1500 $B0/f; echo theirs > $B1/f; chown 1501:1501 $B1/f");
  const before = sys.stat(pool.branch(1, "f"));
  await python(`os.chmod("f", 0o4777); os.truncate("f", 2); os.utime("f", (1, 1)); os.setxattr("f", "user.a", b"b")`, {
    cwd: pool.root,
    user: USER,
  });
  assert.deepEqual(sys.stat(pool.branch(1, "f")), before);
  assert.equal(Deno.readTextFileSync(pool.branch(0, "f")), "mi");
}

async function cannotReadThroughPolicy(pool: Pool): Promise<void> {
  await pool.sh(`
    echo mine > $B0/g; chown 1500 $B0/g; touch -d 2001-01-01 $B0/g
    echo secret > $B1/g; chmod 600 $B1/g; setfattr -n user.secret -v secret $B1/g`);
  for (const use of ["open", "getxattr"]) pool.set(`func.${use}`, "newest");
  assert.equal(await pool.sh("cat g"), "secret");
  for (const script of ["cat g", "echo x >> g", "getfattr -n user.secret g"]) {
    await assert.rejects(pool.sh(script, { user: USER }), REFUSED, script);
  }
}

async function cannotEnterHiddenDirectory(pool: Pool): Promise<void> {
  await pool.sh("install -d -o 1500 $B0/d; install -d -m 700 $B1/d; echo secret > $B1/d/secret; touch $B0/d/own");
  assert.equal(await pool.sh("ls d"), "own\nsecret");
  assert.equal(await pool.sh("ls d", { user: USER }), "own");
  for (const script of ["cat d/secret", "rm -f d/secret", "mv d/secret d/taken", "mv d/own d/secret"]) {
    await assert.rejects(pool.sh(script, { user: USER }), REFUSED, script);
  }
  assert.deepEqual(readTree(pool.branch(1, "d")), { secret: "secret\n" });
}

async function symlinkIsNotFollowed(pool: Pool): Promise<void> {
  const outside = `${pool.directory}/outside`;
  await pool.sh(`
    install -d -m 700 ${outside}; echo secret > ${outside}/secret
    install -d -o 1500 $B0/d; ln -s ${outside} $B1/d; chown -h 1500 $B1/d`);
  const before = sys.stat(outside);
  for (const follow of ["never", "all"]) {
    pool.set("follow-symlinks", follow);
    assert.equal(await pool.sh("ls d; chmod 777 d", { user: USER }), "");
    for (const script of ["cat d/secret", "rm d/secret", "chmod 666 d/secret", "touch d/new", "mkdir d/new"]) {
      await assert.rejects(pool.sh(script, { user: USER }), /d\/(secret|new)/, `${script}, following ${follow}`);
    }
    assert.deepEqual(sys.stat(outside), before);
  }
  assert.deepEqual(readTree(outside), { secret: "secret\n" });
}

async function stickyHolds(pool: Pool): Promise<void> {
  await pool.sh(`
    mkdir -m 1777 $B0/tmp $B1/tmp; cd $B0/tmp; touch mine removed renamed; chown 1500 *
    cd $B1/tmp; for name in theirs removed renamed; do echo theirs > $name; done; chown 1501 *`);
  for (const script of ["rm -f tmp/theirs", "mv tmp/theirs tmp/taken", "mv -f tmp/mine tmp/theirs"]) {
    await assert.rejects(pool.sh(script, { user: USER }), REFUSED, script);
  }
  await assert.rejects(pool.sh("rm -f tmp/removed", { user: USER }), REFUSED);
  await pool.sh("mv tmp/renamed tmp/moved; touch tmp/new; rm tmp/new", { user: USER });
  assert.deepEqual(readTree(pool.branch(1, "tmp")), { theirs: "theirs\n", removed: "theirs\n", renamed: "theirs\n" });
}

async function controlFileIsReadOnly(pool: Pool): Promise<void> {
  const branches = pool.get("branches");
  assert.equal(await pool.sh("getfattr --only-values -n user.mergerfs.branches .mergerfs", { user: USER }), branches);
  sys.mkdir(`${pool.directory}/extra`);
  const scripts = [
    `setfattr -n user.mergerfs.branches -v +${pool.directory}/extra .mergerfs`,
    "setfattr -n user.mergerfs.cmd.gc -v 1 .mergerfs",
    "chmod 666 .mergerfs",
    "echo x > .mergerfs",
  ];
  for (const script of scripts) await assert.rejects(pool.sh(script, { user: USER }), REFUSED, script);
  assert.equal(pool.get("branches"), branches);
}
