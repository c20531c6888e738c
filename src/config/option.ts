/** What a row of the option table is, and the usual way to make one. */

import type { Settings } from "./settings.ts";
import type { ValueSyntax, ValueType } from "./value_types.ts";

/** The part of a row that is written for people. */
export interface OptionFacts {
  /** One or two sentences. Backquotes mark code. */
  summary: string;
  /** Older names that mean exactly the same. Dashes and underscores need no entry: they are alike in every name. */
  aliases?: readonly string[];
  /** The default, as it would be written after `=`. */
  initial?: string;
  /** It cannot change on a mounted pool. */
  fixed?: boolean;
  /** mergerfs does not have it, or has another default. */
  ours?: boolean;
}

/** Everything that is known about one option. */
export interface Option extends OptionFacts {
  name: string;
  value: ValueSyntax;
  /** The options that this one sets all at once, if it is a category. */
  members?: readonly Option[];
  /** Puts the value in `settings`. Returns false, and changes nothing, when the value is bad. */
  apply(settings: Settings, text: string): boolean;
  /** The value as the control file shows it. Missing where there is nothing to show. */
  read?(settings: Settings): string;
}

/** Options that the manual lists together. */
export interface OptionGroup {
  title: string;
  /** Whether they are the pool's own settings, flags for the kernel, older spellings, or have no effect. */
  kind: "current" | "kernel" | "older" | "ignored";
  options: readonly Option[];
}

/** A row for an option whose effect is `store`, and whose value is `load`. */
export function computed<T>(
  name: string,
  type: ValueType<T>,
  facts: OptionFacts & { store(settings: Settings, value: T): void; load?(settings: Settings): T },
): Option {
  const { store, load, ...rest } = facts;
  return {
    ...rest,
    name,
    value: type,
    apply(settings: Settings, text: string): boolean {
      const value = type.parse(text);
      if (value !== undefined) store(settings, value);
      return value !== undefined;
    },
    read: load && ((settings) => type.format(load(settings))),
  };
}

/** A row for an option that is one field of the settings. */
export function field<K extends keyof Settings>(
  name: string,
  key: K,
  type: ValueType<Settings[K]>,
  facts: OptionFacts & { initial: string },
): Option {
  return computed(name, type, {
    ...facts,
    store: (settings, value) => settings[key] = value,
    load: (settings) => settings[key],
  });
}
