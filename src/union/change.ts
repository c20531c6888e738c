/** Changes the attributes of a name's copies. */
import { ALLPERMS, S_ISGID, S_ISUID, S_IXGRP } from "../../ffi/constants.ts";
import { EACCES, type Status } from "../../ffi/errno.ts";
import { chmod } from "../../ffi/files.ts";
import { statOf } from "../../ffi/stat.ts";
import type { ActionFunction } from "../config/settings.ts";
import { shownResult } from "../errors/combine.ts";
import { pickCopies } from "../policies/table.ts";
import type { Copy } from "./copy.ts";
import { keepingMtime } from "./metadata.ts";
import type { Pool } from "./pool.ts";
import { restrictHidden, selectToAct } from "./search.ts";

/** Applies `change` to the copies that the action's policy picks. */
export function changeCopies(
  pool: Pool,
  action: ActionFunction,
  copies: Copy[],
  change: (copy: Copy) => Status,
): Status {
  const checked = restrictHidden(pool, copies);
  const onAttributes = action === "setxattr" || action === "removexattr";
  const shown = onAttributes ? pickCopies(pool.policy("getxattr"), copies)[0] : checked;
  // A hidden file of another type only shares the name.
  const alike = copies.length === 1 ? copies : copies.filter(({ stat }) => stat.type === checked.stat.type);
  const targets = selectToAct(pool, action, alike);
  if (typeof targets === "number") return targets;

  const apply = (copy: Copy): Status => {
    copy.branch.enter();
    return copy.unreachable ? -EACCES : pool.caller.run(copy.restricted, () => change(copy));
  };
  // The copy that is shown decides, so it goes first: if it refuses, no other has changed.
  const decides = targets.includes(shown);
  const verdict = decides ? apply(shown) : 0;
  if (verdict < 0) return verdict;
  // A hidden copy must not become the newest by being cut.
  const staysOlder = decides && action === "truncate" && pool.settings.policies.getattr === "newest";
  const results = targets.map((copy) => {
    if (copy === shown) return verdict;
    return staysOlder ? keepingMtime(copy.fd, () => apply(copy)) : apply(copy);
  });
  const diverged = targets.length < copies.length || results.some((result) => result < 0);
  if (diverged && checked.stat.isDirectory) pool.forgetPaths();
  return shownResult(results, targets.indexOf(shown));
}

/**
 * Clears setuid and setgid, as a write by an ordinary user does. The branch would not, since it sees the daemon's power.
 * Returns 1 if the mode changed.
 */
export function clearPrivileges({ caller }: Pool, fd: number): number {
  const stat = statOf(fd);
  if (typeof stat === "number") return stat;
  // Without the group's execute bit, setgid gives no privilege, and a member of the group may keep it.
  const losesGroup = stat.mode & S_ISGID && (stat.mode & S_IXGRP || !caller.isInGroup(stat.gid));
  const privileges = stat.mode & (losesGroup ? S_ISUID | S_ISGID : S_ISUID);
  return privileges === 0 || !stat.isFile ? 0 : chmod(fd, stat.mode & ALLPERMS & ~privileges) || 1;
}
