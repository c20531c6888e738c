/** What a subcommand is. Dispatch, help, the man page and completions are all made from these facts. */

/** A flag of a command. */
export interface Flag {
  /** Without the dashes: `dry-run`. */
  name: string;
  /** One letter, without the dash. */
  short?: string;
  /** Stands for its value in help: `DIR`. A flag without one is a switch. */
  value?: string;
  /** The words that its value must be one of. */
  choices?: readonly string[];
  /** One sentence. */
  help: string;
}

/** A subcommand, such as `mergerfs get`. */
export interface Command {
  name: string;
  /** One sentence, for the list of commands. */
  summary: string;
  /** What follows the name on the command line: `[--force] POOL [KEY]`. */
  usage: string;
  /** Paragraphs for the command's own help and the man page. Backquotes mark code. */
  description?: readonly string[];
  flags: readonly Flag[];
  /**
   * Takes the arguments after the name (`parseFlags` reads them), and gives the exit status. `--help` never gets here.
   * A `UsageError` that it throws ends the program with status 2, and any other error with its message and status 1.
   */
  run(args: string[], catalog: Catalog): number | Promise<number>;
}

/** Every command. One that describes the others, as `install` does in the man page, is handed this when it runs. */
export interface Catalog {
  /** The subcommands, in the order of the help. */
  readonly commands: readonly Command[];
  /** What the executable is when it is called by another name. The name also works as the first argument. */
  readonly programs: ReadonlyMap<string, Command>;
}

/** The command line is wrong, as opposed to the work having failed. */
export class UsageError extends Error {
  override readonly name: string = "UsageError";
}

/** The exit status after a `UsageError`. */
export const USAGE_STATUS = 2;
