/** Runs the examples of docs/recipes.md as they are written, each recipe on a machine of its own. */
import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { findMounts, mountFilesystem, readTree, sh, sys, unmount, withDisposableSystem } from "../support/mod.ts";
import { command } from "../support/upkeep.ts";
import { watch } from "../support/watchdog.ts";

const PAGE = Deno.readTextFileSync(new URL("../../docs/recipes.md", import.meta.url));
const [INTRODUCTION, ...SECTIONS] = PAGE.split(/^## /m);

/** The code blocks of a part of the page, without the indent of their list. */
function blocks(text: string, language: string): string[] {
  const fenced = new RegExp(`^( *)\`\`\`${language}\\n(.*?)^ *\`\`\`$`, "gms");
  return Array.from(text.matchAll(fenced), ([, indent, code]) => code.replace(new RegExp(`^${indent}`, "gm"), ""));
}

const section = (title: string) => SECTIONS.find((text) => text.startsWith(`${title}\n`))!;
const filesOn = async (path: string) => (await sh('find "$1" -type f', { args: [path] })).split("\n").filter(Boolean);
const branches = () => sys.getxattr("/mnt/pool/.mergerfs", "user.mergerfs.srcmounts");

/** No systemd runs here, so systemctl enables a unit and cannot start it. */
const SYSTEMCTL = "systemctl() { command systemctl ${@/#--now}; }";

async function follow(...scripts: string[]): Promise<void> {
  for (const script of scripts) await sh(`${SYSTEMCTL}\n${script}`);
}

/** A tmpfs takes memory only for what it holds, so it can have room for any minfreespace. */
const diskLine = (name: string) => `${name} /mnt/${name} tmpfs size=51G,mode=755 0 0\n`;

/** The machine that the page starts from: three disks with files, and the pool mounted from fstab. */
function withMachine(body: () => Promise<void>): Promise<void> {
  return withDisposableSystem(async () => {
    await mountFilesystem("/mnt");
    const watchdog = watch("/mnt", 60);
    try {
      await command(0, "install", "--prefix", "/usr", "--force");
      const disks = ["disk1", "disk2", "disk3", "disk4", "ssd"].map(diskLine).join("");
      Deno.writeTextFileSync("/etc/fstab", disks + blocks(INTRODUCTION, "text")[0]);
      await sh(`
        cd /mnt; mkdir disk{1,2,3} pool
        for n in 1 2 3; do
          mount /mnt/disk$n; mkdir disk$n/tv
          for m in 1 2 3 4; do echo "$n $m" > disk$n/tv/$n-$m.mkv; done
        done
        mount /mnt/pool`);
      await body();
    } finally {
      unmount("/mnt");
      assert.ok(!await watchdog.stop(), "The pool hung");
    }
  });
}

/** Follows the scripts, which must leave the pool with the files that it had. */
async function unnoticed(...scripts: string[]): Promise<void> {
  const before = readTree("/mnt/pool");
  await follow(...scripts);
  await command(0, "set", "cmd.invalidate-all-nodes");
  assert.deepEqual(readTree("/mnt/pool"), before);
}

const RECIPES: Record<string, (scripts: string[], text: string) => Promise<void>> = {
  async "Add a disk"(scripts) {
    await unnoticed(...scripts);
    assert.equal(branches(), "/mnt/disk1:/mnt/disk2:/mnt/disk3:/mnt/disk4");
  },

  async "Replace a disk"(scripts) {
    await unnoticed(...blocks(section("Add a disk"), "sh").slice(0, 2), ...scripts);
    assert.equal(branches(), "/mnt/disk2:/mnt/disk3:/mnt/disk4");
    assert.equal((await filesOn("/mnt/disk4")).length, 4);
    assert.deepEqual(findMounts("/mnt/disk1"), []);
  },

  async "Rescue a failing disk"(scripts) {
    await sh("mount -o remount,ro /mnt/disk1");
    await unnoticed(...scripts);
    assert.equal(branches(), "/mnt/disk2:/mnt/disk3");
  },

  async "Put an SSD in front"(scripts, text) {
    const [line, tierFile] = blocks(text, "text");
    await sh("mkdir -p /mnt/ssd /etc/mergerfs; mount /mnt/ssd");
    Deno.writeTextFileSync("/etc/mergerfs/media.tier", tierFile);
    await unnoticed(...scripts);
    assert.ok(Deno.lstatSync("/etc/systemd/system/timers.target.wants/mergerfs-tier@media.timer").isSymlink);
    await sh("echo new > /mnt/pool/new; echo old > /mnt/pool/old; touch -d '15 days ago' /mnt/pool/old");

    Deno.writeTextFileSync("/etc/fstab", Deno.readTextFileSync("/etc/fstab").replace(/^\/mnt\/disk\*.*\n/m, line));
    await sh("umount /mnt/pool; mount /mnt/pool; echo newer > /mnt/pool/newer");
    const env = Object.fromEntries(tierFile.trim().split("\n").map((each) => each.split("=")));
    await sh(/^ExecStart=(.*)/m.exec(Deno.readTextFileSync("/usr/lib/systemd/system/mergerfs-tier@.service"))![1], {
      env,
    });
    assert.deepEqual((await filesOn("/mnt/ssd")).sort(), ["/mnt/ssd/new", "/mnt/ssd/newer"]);
    assert.equal(Deno.readTextFileSync("/mnt/pool/old"), "old\n");
  },
};

describe("the recipes", () => {
  for (const text of SECTIONS) {
    const [title] = text.split("\n");
    it(`work as written: ${title}`, () => {
      assert.ok(title in RECIPES, "This recipe has no test");
      return withMachine(() => RECIPES[title](blocks(text, "sh"), text));
    });
  }
});
