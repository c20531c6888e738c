import assert from "node:assert/strict";
import { describe, it } from "@std/testing/bdd";
import { defaultSettings } from "../../src/config/defaults.ts";
import { createState } from "../../src/state/memory/state_file.ts";
import { Claims, LISTS, RENAMES, TAKES, USES } from "../../src/state/memory/claims.ts";
import { HEADER } from "../../src/state/memory/layout.ts";
import { Links } from "../../src/state/memory/links.ts";
import { Slot } from "../../src/state/memory/slot.ts";

const [ROOT, NAME, OTHER_NAME, FILE] = [1, 100, 200, 300];

/** Stands where a worker would sleep, and can tell whether it would have been woken since. */
class Sleeper extends Claims {
  #seen = NaN;

  constructor(private readonly shared: ReturnType<typeof createState>["tables"], index: number) {
    super(shared, new Links(shared), new Slot(shared, index));
  }

  override wait() {
    this.shared.words[HEADER.claimWaiters] = 1;
    this.#seen = this.shared.words[HEADER.claimsChanged];
  }

  get woken() {
    return this.shared.words[HEADER.claimsChanged] !== this.#seen;
  }
}

function workers() {
  const { tables } = createState(defaultSettings(), true);
  tables.words[HEADER.slotsUsed] = 3;
  return [0, 1, 2].map((index) => new Sleeper(tables, index));
}

describe("claims", () => {
  it("make a rename wait for a user of its name, and hold later users back", () => {
    const [user, renamer, later] = workers();
    assert.ok(user.tryPaths(USES, ROOT, NAME));
    assert.ok(!renamer.tryPaths(TAKES | RENAMES, ROOT, NAME, ROOT, OTHER_NAME));
    assert.ok(!later.tryPaths(USES, ROOT, OTHER_NAME));
    assert.ok(!renamer.woken);
    user.release();
    assert.ok(renamer.woken && renamer.tryPaths(TAKES | RENAMES, ROOT, NAME, ROOT, OTHER_NAME));
  });

  it("wake a rename when the listing that it waits for claims again, and has to wait itself", () => {
    const [lister, renamer] = workers();
    assert.ok(lister.tryPaths(USES | LISTS, ROOT, 0));
    assert.ok(!renamer.tryPaths(TAKES | RENAMES, ROOT, NAME, ROOT, OTHER_NAME));
    assert.ok(!lister.tryPaths(USES | LISTS, ROOT, 0));
    assert.ok(renamer.woken && renamer.tryPaths(TAKES | RENAMES, ROOT, NAME, ROOT, OTHER_NAME));
  });

  it("keep writers off a frozen file and its copy until the thaw", () => {
    const [mover, writer] = workers();
    mover.freeze(FILE);
    mover.freezeCopy(FILE + 1);
    assert.deepEqual([FILE, FILE + 1].map((key) => writer.tryChange(key)), [false, false]);
    mover.thaw();
    assert.ok(writer.woken && writer.tryChange(FILE));
  });
});
