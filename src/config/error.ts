/** Why an option was refused: there is no such name, it cannot change on a mounted pool, or its value is wrong. */
export type ConfigErrorKind = "unknown" | "fixed" | "invalid";

/** A mistake in the configuration. The message is ready to show to the person who made it. */
export class ConfigError extends Error {
  override readonly name: string = "ConfigError";
  readonly kind: ConfigErrorKind;

  constructor(message: string, kind: ConfigErrorKind = "invalid") {
    super(message);
    this.kind = kind;
  }
}

const LONGEST_QUOTATION = 200;

/** Quotes a user's text for a message: invisible characters are spelled out, and a very long text is cut. */
export function quote(text: string): string {
  const shown = text.length > LONGEST_QUOTATION ? `${text.slice(0, LONGEST_QUOTATION)}...` : text;
  return JSON.stringify(shown).replace(
    /[\p{Cc}\p{Cf}\u00a0\u2028\u2029]/gu,
    (character) => `\\u${character.codePointAt(0)!.toString(16).padStart(4, "0")}`,
  );
}
