/** Draws the conclusion from a branch's EROFS. */
import { O_PATH } from "../../ffi/constants.ts";
import { failed } from "../../ffi/errno.ts";
import type { Branch } from "../branches/branch.ts";
import type { PoolPath } from "../branches/path.ts";

/** Marks a branch that has refused a change at `path` as read-only. */
export function noteRefusal(branch: Branch, path: PoolPath): void {
  if (!isInReadOnlyMount(branch, path)) branch.markReadOnly();
}

/** A read-only mount inside a branch says nothing of the rest of the branch. */
function isInReadOnlyMount(branch: Branch, path: PoolPath): boolean {
  for (let end = path.parentEnd(); end > 0; end = path.parentEnd(end)) {
    const directory = branch.open(path, end, O_PATH);
    if (failed(directory)) continue;
    const [here, root] = [directory.statfs(), branch.space()];
    directory.close();
    return !failed(here) && here.readOnly && !failed(root) && !root.readOnly;
  }
  return false;
}
