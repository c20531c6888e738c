/** Gives one file another's owner, mode, times, attributes and ACLs. */
import { cString } from "../../ffi/bytes.ts";
import { ALLPERMS, UTIME_OMIT } from "../../ffi/constants.ts";
import { ENODATA, ENOSYS, EOPNOTSUPP, type Status } from "../../ffi/errno.ts";
import { chmod, chown, setTimes } from "../../ffi/files.ts";
import { type Stat, statOf } from "../../ffi/stat.ts";
import { listAttributes, readAttribute, removeXattr, writeAttribute } from "../../ffi/xattr.ts";
import { firstError } from "../errors/combine.ts";

/** The target's own security policy decides these. */
const LABELS = ["security.selinux", "security.evm", "security.ima"];
/** xfs shows root each ACL a second time under such a name. */
const XFS_ACL_ALIAS = "trusted.SGI_ACL_";
const ACLS = ["system.posix_acl_access", "system.posix_acl_default"];

/** Carries on past a failure, and returns the first. O_PATH descriptors will do. */
export function copyMetadata(from: number, stat: Stat, to: number): Status {
  // In this order, since chown clears setuid and capabilities, and an ACL changes the mode.
  return firstError([
    copyOwner(stat, to),
    copyAttributes(from, to),
    stat.isSymlink ? 0 : chmod(to, stat.mode & ALLPERMS),
    setTimes(to, stat),
  ]);
}

/** Copies the owner, the mode and the ACLs alone. */
export function copyPermissions(from: number, stat: Stat, to: number): Status {
  const acls = copyAttributes(from, to, (name) => ACLS.includes(name));
  return firstError([acls, copyOwner(stat, to), chmod(to, stat.mode & ALLPERMS)]);
}

/** Runs a change of a directory's entries that users should not notice, and puts its mtime back. */
export function keepingMtime(directory: number, change: () => Status): Status {
  const before = statOf(directory);
  const status = change();
  if (typeof before !== "number") {
    setTimes(directory, { atime: 0, atimeNsec: UTIME_OMIT, mtime: before.mtime, mtimeNsec: before.mtimeNsec });
  }
  return status;
}

function copyOwner(stat: Stat, to: number): Status {
  const current = statOf(to);
  if (typeof current === "number") return current;
  return current.uid === stat.uid && current.gid === stat.gid ? 0 : chown(to, stat.uid, stat.gid);
}

function copyAttributes(from: number, to: number, wanted = (name: string) => !name.startsWith(XFS_ACL_ALIAS)): Status {
  const listed = listAttributes(from);
  if (typeof listed === "number" && listed !== -EOPNOTSUPP && listed !== -ENOSYS) return listed;
  const names = typeof listed === "number" ? [] : listed.filter(wanted);
  const results = names.map((name) => {
    const value = readAttribute(from, name);
    if (typeof value === "number") return value === -ENODATA ? 0 : value;
    const status = writeAttribute(to, name, value);
    return LABELS.includes(name) ? 0 : status;
  });
  // The target may have inherited ACLs from the directory that it was made in.
  const present = listAttributes(to);
  for (const name of typeof present === "number" ? [] : present) {
    if (ACLS.includes(name) && !names.includes(name)) results.push(removeXattr(to, cString(name)));
  }
  return firstError(results);
}
