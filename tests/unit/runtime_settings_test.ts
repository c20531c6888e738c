import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { parseBranches } from "../../src/config/branch_list.ts";
import { defaultSettings } from "../../src/config/defaults.ts";
import { changeSetting, controlKeys, readSetting } from "../../src/config/runtime.ts";

const pool = () => ({ ...defaultSettings(), mountpoint: "/pool", branches: parseBranches("/a:/b=NC,1G") });

/** What the control file of mergerfs 2.33.5 lists, but for `pid`, `version` and the `func` keys, with our defaults. */
// deno-fmt-ignore
const OLD_KEYS = {
  "async_read": "true", "auto_cache": "false", "branches": "/a=RW:/b=NC,1G", "cache.attr": "1", "cache.entry": "1",
  "cache.files": "off", "cache.negative_entry": "0", "cache.readdir": "false", "cache.statfs": "0",
  "cache.symlinks": "false", "cache.writeback": "false", "category.action": "epall", "category.create": "pfrd",
  "category.search": "ff", "direct_io": "true", "dropcacheonclose": "false", "follow-symlinks": "never", "fsname": "",
  "fuse_msg_size": "256", "ignorepponrename": "false", "inodecalc": "hybrid-hash", "kernel_cache": "false",
  "link-exdev": "passthrough", "link_cow": "false", "log.metrics": "false", "minfreespace": "4294967296",
  "mount": "/pool", "moveonenospc": "pfrd", "nfsopenhack": "off", "nullrw": "false", "posix_acl": "false",
  "readdirplus": "false", "rename-exdev": "passthrough", "security_capability": "true", "srcmounts": "/a:/b",
  "statfs": "base", "statfs_ignore": "none", "symlinkify": "false", "symlinkify_timeout": "3600", "threads": "0",
  "xattr": "passthrough",
};

describe("settings at run time", () => {
  it("answer to the keys of older mergerfs, in its formats", () => {
    assert.deepEqual(Object.fromEntries(Object.keys(OLD_KEYS).map((key) => [key, readSetting(pool(), key)])), OLD_KEYS);
  });

  it("list keys that can all be read, sorted and once each", () => {
    assert.deepEqual(controlKeys(), [...new Set(controlKeys())].sort());
    assert.deepEqual(controlKeys().filter((key) => readSetting(pool(), key) === undefined), []);
  });

  it("show every policy of a category whose functions differ", () => {
    assert.equal(readSetting(changeSetting(pool(), "func.mkdir", "ff"), "category.create"), "ff,pfrd");
  });

  it("have no value for what is not a setting", () => {
    for (const key of ["nothing", "config", "defaults", "x-a", ""]) assert.equal(readSetting(pool(), key), undefined);
  });

  it("change in a copy", () => {
    const before = pool();
    assert.equal(changeSetting(before, "category.create", "mfs").policies.mknod, "mfs");
    assert.deepEqual(before, pool());
  });

  it("take a value that ends in a newline or a NUL", () => {
    for (const value of ["1K\n", "1K\0"]) assert.equal(changeSetting(pool(), "minfreespace", value).minFreeSpace, 1024);
  });

  it("say why a change is refused", () => {
    assert.throws(() => changeSetting(pool(), "nothing", "1"), { kind: "unknown" });
    assert.throws(() => changeSetting(pool(), "minfreespace", "x"), { kind: "invalid" });
    assert.throws(() => changeSetting(pool(), "log.file", "relative.log"), { kind: "invalid" });
    for (
      const key of ["mount", "fsname", "threads", "sync_read", "cache.writeback", "ro", "nullrw", "config", "nofail"]
    ) {
      assert.throws(() => changeSetting(pool(), key, "1"), { kind: "fixed" }, key);
    }
  });
});
