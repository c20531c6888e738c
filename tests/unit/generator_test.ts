/** What the systemd generator makes of an fstab. tests/mount/systemd_test.ts boots with the result. */

import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { configuredMounts, mountUnitOf } from "../../src/cli/systemd/mounts.ts";
import { orderingUnits } from "../../src/cli/systemd/ordering.ts";
import { configuredPools } from "../../src/cli/systemd/pools.ts";
import { run, scratchDirectory, sys, writeTree } from "../support/mod.ts";

/** Generates with these files as all of /etc. Gives each unit's `After` and `Wants`, and the warnings. */
async function generate(etc: Record<string, string>) {
  const directory = scratchDirectory();
  writeTree(directory, etc);
  sys.mount(directory, "/etc", "", sys.MS_BIND);
  try {
    const warnings: string[] = [];
    const warn = (text: string) => void warnings.push(text);
    const mounts = configuredMounts();
    const files = orderingUnits(await configuredPools(mounts, warn), mounts, warn);
    const values = (key: string): Record<string, string> =>
      Object.fromEntries(files.flatMap(([path, text]) => {
        const found = text.match(new RegExp(`(?<=^${key}=).*`, "gm"));
        return found ? [[path.replace(/\.d\/.*/, ""), found.join(" ")]] : [];
      }));
    return { after: values("After"), wants: values("Wants"), warnings };
  } finally {
    sys.umount("/etc", sys.MNT_DETACH);
  }
}

const DISKS = "LABEL=1 /x/d1 ext4 defaults 0 2\nLABEL=2 /x/d2 xfs nofail 0 2\nLABEL=3 /x/other ext4 defaults\n";
const BOTH = "x-d1.mount x-d2.mount";

describe("the generator", () => {
  it("finds a pool's disks however its line is written", async () => {
    const lines = [
      "/x/d* /p fuse.mergerfs defaults",
      "/x/d1/media=NC,5G:/x/d2/ /p/ mergerfs",
      "mergerfs#/x/d{1,2}/*/tv /p fuse allow_other",
      "media /p mergerfs branches=/x/d[12],unheard-of",
      "media\t/p\tmergerfs\tconfig=/etc/pool.ini 0 0\r",
    ];
    for (const line of lines) {
      const { after, wants } = await generate({
        fstab: `#LABEL=9 /x/d9 ext4\n\n${line}\n${DISKS}`,
        "pool.ini": "branches=/x/d?",
      });
      assert.deepEqual([after, wants], [{ "p.mount": BOTH }, { "p.mount": BOTH }], line);
    }
  });

  it("mounts no disk that is noauto or has a unit of its own, but waits if something else does", async () => {
    const { after, wants } = await generate({
      fstab: "/x/d* /p mergerfs defaults\nLABEL=1 /x/d1 ext4 noauto",
      "systemd/system/x-d2.mount": "[Mount]\nWhat=LABEL=2\nWhere=/x/d2\n",
    });
    assert.deepEqual([after, wants], [{ "p.mount": "x-d2.mount x-d1.mount" }, {}]);
  });

  it("makes no cycle with a bind mount of the pool, or with another pool", async () => {
    const { after } = await generate({
      fstab: "/x/* /x/a mergerfs defaults\n/x/* /x/b mergerfs defaults\n/x/a/tv /x/tv none bind\nLABEL=1 /x/d1 ext4",
    });
    assert.deepEqual(after, { "x-a.mount": "x-b.mount x-d1.mount", "x-b.mount": "x-d1.mount" });
  });

  it("waits for the network, a service or a passphrase only in a pool that has _netdev", async () => {
    const late = [
      "nas:/ /x/d3 nfs defaults",
      "cloud: /x/d3 rclone x-systemd.requires=vpn.service",
      "/dev/mapper/secret /x/d3 ext4 nofail",
    ];
    for (const disk of late) {
      const withOptions = (options: string) =>
        generate({ fstab: `/x/d* /p mergerfs ${options}\n${DISKS}${disk}`, crypttab: "secret LABEL=s none nofail" });
      const local = await withOptions("defaults");
      assert.deepEqual(local.after, { "p.mount": BOTH });
      assert.match(local.warnings.join(), /\/x\/d3.*_netdev/);
      assert.deepEqual((await withOptions("_netdev,nofail")).after, { "p.mount": `${BOTH} x-d3.mount` });
    }
  });

  it("holds services back for a nofail pool, unless the pool may be waiting for one of them", async () => {
    const held = async (line: string, more = {}) =>
      (await generate({ fstab: `${line}\n${DISKS}`, ...more })).after["mergerfs-pools.target"];
    assert.equal(await held("/x/d* /p mergerfs nofail,branches-mount-timeout=9"), "p.mount");
    assert.equal(await held("/x/d*:/cloud /p mergerfs nofail,branches-mount-timeout=9"), undefined);
    assert.equal(await held("/x/d* /p mergerfs nofail,x-systemd.after=rclone.service"), undefined);
    const dropIn = { "systemd/system/p.mount.d/late.conf": "[Unit]\nAfter=rclone.service" };
    assert.equal(await held("/x/d* /p mergerfs nofail", dropIn), undefined);
  });

  it("orders a service's pool, and goes on past a configuration that it cannot read", async () => {
    const { after, warnings } = await generate({
      fstab: `media /q mergerfs config=/etc/missing.ini\n${DISKS}`,
      "mergerfs/media.toml": 'mountpoint = "/p"\nbranches = ["/x/d*"]',
    });
    assert.deepEqual(after, { "mergerfs@media.service": BOTH });
    assert.match(warnings.join(), /^\/q is not ordered.*missing\.ini/);
  });

  it("names units as systemd does", async () => {
    for (const path of ["/", "/mnt/My Disk", "/srv/dev-disk-by-uuid-1", "/.hidden/.x", "/mnt/é\\:_"]) {
      assert.equal(`${mountUnitOf(path)}\n`, (await run(["systemd-escape", "-p", "--suffix=mount", path])).stdout);
    }
  });
});
