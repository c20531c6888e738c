/** Gathers steps into jobs, has the daemon switch them, and finishes the jobs of runs that were killed. */
import { Errno, failed } from "../../ffi/errno.ts";
import type { Branch } from "../branches/branch.ts";
import { parentOf } from "../branches/path.ts";
import { OUTCOMES_FILE, type SwitchRequest } from "../state/report.ts";
import type { Journal, Outcome, Step } from "./journal.ts";
import { Staging } from "./staging.ts";

/** Asks the daemon to switch a sealed job. Rejects when the daemon cannot be asked. */
export type Switcher = (request: SwitchRequest) => Promise<void>;

// A job costs a few syncs whatever its size. But its names wait while it is switched, the daemon keeps descriptors for
// each of its directories, and a kill wastes what it had copied.
const MOST_STEPS = 1024;
const MOST_DIRECTORIES = 128;
const MOST_BYTES = 512 * 1024 * 1024;

interface Job {
  readonly staging: Staging;
  readonly steps: Step[];
  readonly listeners: ((outcome: Outcome) => void)[];
}

export class Jobs {
  /** How many jobs have been switched. */
  switches = 0;
  readonly #open = new Map<string, Job>();
  readonly #directories = new Set<string>();
  #steps = 0;
  #bytes = 0;
  /** The jobs that the daemon has been given. */
  #sent: Promise<void> = Promise.resolve();

  constructor(private readonly switcher: Switcher) {}

  /** It is time to {@link send}. */
  get isFull(): boolean {
    return this.#steps >= MOST_STEPS || this.#directories.size >= MOST_DIRECTORIES || this.#bytes >= MOST_BYTES;
  }

  /**
   * Adds the step that `prepare` makes to the open job of a `lane`, which begins on `host` if there is none. Steps in
   * one lane must have different names. `ended` is told the outcome, now or when the job is switched.
   */
  add(
    lane: string,
    host: Branch,
    prepare: (staging: Staging) => Step | Outcome,
    ended: (outcome: Outcome) => void,
  ): void {
    let job = this.#open.get(lane);
    if (!job) {
      const staging = Staging.begin(host);
      if (failed(staging)) return ended(staging);
      this.#open.set(lane, job = { staging, steps: [], listeners: [] });
    }
    const step = prepare(job.staging);
    if (typeof step !== "object") return ended(step);
    job.steps.push(step);
    job.listeners.push(ended);
    for (const name of step.names) this.#directories.add(parentOf(name));
    // The daemon may take long over one of these, and the user should hear of each.
    this.#steps += step.kind === "follow" ? MOST_STEPS : step.names.length;
  }

  /** Counts bytes that were staged towards the size of the open jobs. */
  staged(bytes: number): void {
    this.#bytes += bytes;
  }

  /** Hands the open jobs to the daemon, once it has done the ones before. It switches them while we copy on. */
  async send(): Promise<void> {
    const sealed = [...this.#open.values()].map((job) => (
      { job, status: job.steps.length > 0 ? job.staging.seal(job.steps) : Errno.EIO }
    ));
    await this.#sent;
    this.#open.clear();
    this.#directories.clear();
    this.#steps = this.#bytes = 0;
    const endings = sealed.map(async ({ job: { staging, listeners }, status }) => {
      const outcomes = status === 0 ? await carryOut(staging, this.switcher) : [];
      staging.discard();
      this.switches++;
      listeners.forEach((ended, index) => ended(outcomes[index] ?? (status || Errno.EIO)));
    });
    this.#sent = Promise.allSettled(endings).then(() => Promise.all(endings)).then(() => {});
    // Whoever waits next is told of a failure.
    this.#sent.catch(() => {});
  }

  /** Returns once every step has ended. */
  async flush(): Promise<void> {
    await this.send();
    await this.#sent;
  }

  /** Throws away what was staged and not sent. */
  abandon(): void {
    for (const { staging } of this.#open.values()) staging.discard();
    this.#open.clear();
  }
}

/** Finishes and removes the job of a run that was killed. Returns why it has to be kept for later, or null. */
export async function finishAbandoned(staging: Staging, switcher: Switcher): Promise<string | null> {
  let journal: Journal | null;
  try {
    journal = staging.journal();
  } catch (error) {
    staging.close();
    const reason = (error as Error).message;
    throw new Error(`cannot finish the move ${staging.job} on ${staging.branch.path}: ${reason}; use that release`);
  }
  if (journal) await carryOut(staging, switcher);
  return staging.discard() ? null : staging.whyKept(journal);
}

/** If this fails, the job may be half switched, and stays on the branch for the next run to finish. */
async function carryOut(staging: Staging, switcher: Switcher): Promise<Outcome[]> {
  try {
    await switcher({ branch: staging.branch.path, job: staging.job });
    const text = staging.read(OUTCOMES_FILE);
    if (!text) throw new Error(`the daemon left no result on ${staging.branch.path}: see its log`);
    return JSON.parse(text);
  } catch (error) {
    staging.close();
    throw error;
  }
}
