/** Something that `doctor` has to say. A `problem` makes its exit status 1, and a `note` may well be meant. */
export interface Finding {
  readonly kind: "problem" | "note";
  readonly cause: string;
  /** Missing where `cause` has the remedy in it, or there is none. */
  readonly action?: string;
}

export function problem(cause: string, action?: string): Finding {
  return { kind: "problem", cause, action };
}

export function note(cause: string, action?: string): Finding {
  return { kind: "note", cause, action };
}

/** A message that is written to follow "mergerfs:", as a sentence. */
export function sentence(message: string): string {
  return `${
    message.replace(/^(the|a|an|no|branch|with|cannot|permission) /, (word) => word[0].toUpperCase() + word.slice(1))
  }.`;
}
