/** The reader of `-o a=1,b`. */

import type { Assignment } from "./assignment.ts";

/** A value in double quotes, as mount(8) wants an SELinux context. A quote anywhere else is an ordinary character. */
const QUOTED = /([^=,]*)="((?:\\.|[^"\\])*)"(?:,|$)/sy;
const PLAIN = /((?:\\.?|[^,\\])*)(?:,|$)/sy;

/** libfuse's escapes. Any other backslash stays, since it may protect a wildcard. */
function unescape(text: string): string {
  return text.replace(
    /\\([01][0-7]{2}|[,\\"])/g,
    (_, escaped: string) => escaped.length === 1 ? escaped : String.fromCharCode(parseInt(escaped, 8)),
  );
}

function split(text: string): string[] {
  const pieces: string[] = [];
  let endsInMode = false;
  for (let position = 0; position < text.length;) {
    QUOTED.lastIndex = PLAIN.lastIndex = position;
    const quoted = QUOTED.exec(text);
    const match = quoted ?? PLAIN.exec(text)!;
    const piece = unescape(quoted ? `${quoted[1]}=${quoted[2]}` : match[1]);
    position += match[0].length;
    // No option starts with a digit, so in "branches=/a=NC,20G:/b" the comma belongs to the branch.
    pieces.push(endsInMode && /^\d/.test(piece) ? `${pieces.pop()},${piece}` : piece);
    endsInMode = /=(RW|NC|RO)$/i.test(piece);
  }
  return pieces;
}

/** Splits `KEY=VALUE`, or a bare key, at the first `=`. */
export function parseAssignment(text: string): Assignment {
  const equals = text.indexOf("=");
  if (equals < 0) return { name: text.trim(), value: null };
  return { name: text.slice(0, equals).trim(), value: text.slice(equals + 1).trim() };
}

/** Reads what follows `-o`. A comma in a value is written `\,`, or the whole value goes in double quotes. */
export function parseOptionString(text: string): Assignment[] {
  return split(text).filter((piece) => piece.trim() !== "").map(parseAssignment);
}
