import { encodeName, hashBytes } from "../../ffi/bytes.ts";
import { TOPIC_WORDS, TOPICS } from "./memory/layout.ts";
import type { Tables } from "./memory/tables.ts";

/** A topic's words: its hash, the second when its window began, and how many messages it has had in it. */
const HASH = 0;
const SINCE = 1;
const COUNT = 2;
const WORDS_EACH = 4;
const WINDOW_SECONDS = 30;
const MOST_IN_WINDOW = 3;

/** Limits how often all workers together warn of one thing. No lock guards it: a race costs at most a line too many. */
export class LogTopics {
  constructor(private readonly tables: Tables) {}

  /** Counts a message. Null if it is to be left out, and otherwise how many were since the last that was not. */
  admit(topic: string): number | null {
    const { words } = this.tables;
    const bytes = encodeName(topic);
    const hash = hashBytes(bytes, 0, bytes.length, 1);
    const at = TOPICS + (hash * WORDS_EACH & (TOPIC_WORDS - 1));
    const now = Date.now() / 1000 | 0;
    let unsaid = 0;
    if (words[at + HASH] !== hash || Math.abs(now - words[at + SINCE]) >= WINDOW_SECONDS) {
      if (words[at + HASH] === hash) unsaid = Math.max(0, words[at + COUNT] - MOST_IN_WINDOW);
      words.set([hash, now, 0], at);
    }
    return ++words[at + COUNT] <= MOST_IN_WINDOW ? unsaid : null;
  }
}
