/** The reader of mergerfs's config files: one `key=value` a line. */

import { type Assignment, at } from "./assignment.ts";
import { ConfigError, quote } from "./error.ts";
import { parseAssignment } from "./option_string.ts";
import { requireDecoded } from "./text_file.ts";

/** Word processors and web pages turn straight quotes into curly ones. */
const CLOSING_QUOTES: Record<string, string> = { '"': '"', "'": "'", "“": "”", "‘": "’", "„": "“" };

/** A comment after a value follows a space. "Disk #2" is more likely a name than a comment. */
const TRAILING_COMMENT = /\s[#;](?!\d)/;

function withoutComment(text: string): string {
  const start = text.search(TRAILING_COMMENT);
  return (start < 0 ? text : text.slice(0, start)).trim();
}

function parseValue(text: string): string {
  const value = text.trim();
  const closing = CLOSING_QUOTES[value[0]];
  if (closing === undefined) return withoutComment(text);
  const end = value.indexOf(closing, 1);
  if (end < 0 || !/^\s*($|[#;])/.test(value.slice(end + 1))) {
    throw new ConfigError(`the quotes in ${quote(value)} do not go round the whole value: close them, or drop them`);
  }
  return value.slice(1, end);
}

function parseLine(line: string): Assignment {
  const { name, value } = parseAssignment(withoutComment(line));
  requireDecoded(name);
  if (name.startsWith("[") || value?.startsWith("[")) {
    throw new ConfigError(
      `${quote(line)} is not key=value: this format has no sections or lists, and a TOML file's name must end in .toml`,
    );
  }
  if (name === "" || /[\s:,]/.test(name)) {
    throw new ConfigError(`${quote(line)} is not key=value: write one option a line, and start a comment with #`);
  }
  if (value === null) return { name, value };
  const parsed = parseValue(line.slice(line.indexOf("=") + 1));
  requireDecoded(parsed);
  return { name, value: parsed };
}

/** Reads decoded text. `file` is only for messages. Throws a `ConfigError` that names the line. */
export function parseIni(text: string, file: string): Assignment[] {
  return text.split("\n").flatMap((raw, index) => {
    const line = raw.trim();
    if (line === "" || line.startsWith("#") || line.startsWith(";")) return [];
    const place = { file, line: index + 1 };
    return [{ ...at(place, () => parseLine(line)), place }];
  });
}
