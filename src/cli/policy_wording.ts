/** What the policies do, for help and the man page. Backquotes mark code. */

import type { CATEGORIES, PolicyName } from "../config/settings.ts";

export const POLICY_MEANINGS: Record<PolicyName, string> = {
  pfrd: "A branch at random, with better odds for more free space.",
  mfs: "The branch with the most free space.",
  lfs: "The branch with the least free space.",
  lus: "The branch with the least used space.",
  lup: "The branch that is least full, as a share of its size.",
  ff: "The first branch in the list.",
  rand: "A branch at random.",
  all: "Every branch. A new file still goes to the first alone: this is no mirror.",
  eppfrd: "`pfrd`, among the branches that have the directory.",
  epmfs: "`mfs`, among the branches that have the directory.",
  eplfs: "`lfs`, among the branches that have the directory.",
  eplus: "`lus`, among the branches that have the directory.",
  epff: "`ff`, among the branches that have the directory.",
  eprand: "`rand`, among the branches that have the directory.",
  epall: "`all`, among the branches that have the directory.",
  msppfrd: "`eppfrd`, tried again one directory up until a branch will do.",
  mspmfs: "`epmfs`, tried again one directory up until a branch will do.",
  msplfs: "`eplfs`, tried again one directory up until a branch will do.",
  msplus: "`eplus`, tried again one directory up until a branch will do.",
  newest: "The branch whose copy, or copy of the directory, changed last.",
  erofs: 'No branch: the call fails with "Read-only file system".',
};

export const CATEGORY_MEANINGS: Record<keyof typeof CATEGORIES, string> = {
  create: "Where a new file or directory goes.",
  search: "Which copy of a name the pool shows.",
  action: "Which copies of a name a change reaches.",
};

export const POLICY_RULES: readonly string[] = [
  "A policy chooses among the branches. `category.NAME=POLICY` sets it for all the functions of a category, and " +
  "`func.NAME=POLICY` for one of them.",
  "Nothing new goes to a branch that is `RO`, `NC` or under `minfreespace`. For `search` and `action`, a policy " +
  "chooses among the branches that have the name.",
];
