/** Finds a key that a TOML document sets twice. TOML forbids that, but `@std/toml` merges the two without a word. */

const STRING = /"""(?:\\.|[^\\])*?"{3,5}|'''.*?'{3,5}|"(?:\\.|[^"\\])*"|'[^']*'/;
const TOKEN = new RegExp(`${STRING.source}|#[^\\n]*|[\\w-]+|[^ \\t]`, "gs");

/** A key that has been seen. A table that only leads to other keys is `implied`, and may still get a header. */
interface Key {
  kind: "implied" | "table" | "tables" | "value";
  children: Map<string, Key>;
}

const newKey = (kind: Key["kind"]): Key => ({ kind, children: new Map() });

function unquoted(token: string): string {
  if (token.startsWith("'")) return token.slice(1, -1);
  if (!token.startsWith('"')) return token;
  const decode = (_: string, short?: string, long?: string) => String.fromCodePoint(parseInt(short ?? long!, 16));
  return token.slice(1, -1).replace(/\\(?:u(\w{4})|U(\w{8}))/g, decode);
}

/** Enters a dotted name under `table`. Undefined if the name, or a value on the way to it, is there already. */
function define(table: Key, parts: readonly string[], kind: Key["kind"]): Key | undefined {
  for (const part of parts.slice(0, -1)) {
    if (!table.children.has(part)) table.children.set(part, newKey("implied"));
    table = table.children.get(part)!;
    if (table.kind === "value") return undefined;
  }
  const name = parts.at(-1)!;
  const known = table.children.get(name);
  if (known?.kind === "implied" && kind === "table") return Object.assign(known, { kind });
  if (known && !(known.kind === "tables" && kind === "tables")) return undefined;
  table.children.set(name, newKey(kind));
  return table.children.get(name);
}

/** Takes a document whose syntax is right. Throws a `SyntaxError` with a `line`, as a strict parser does. */
export function refuseRepeatedKeys(text: string): void {
  const root = newKey("table");
  let table = root;
  /** The inline tables and the lists that are open, the innermost last. */
  const open: (Key | "list")[] = [];
  let parts: string[] = [];
  let headerBrackets = 0;
  let inValue = false;

  for (const { 0: token, index } of text.matchAll(TOKEN)) {
    const enter = (under: Key, kind: Key["kind"]): Key => {
      const key = define(under, parts, kind);
      if (key) return key;
      const line = text.slice(0, index).split("\n").length;
      throw Object.assign(new SyntaxError(`${parts.join(".")} is set twice`), { line });
    };
    const inner = open.at(-1);
    if (token === "." || token.startsWith("#")) continue;
    if (token === "\n") {
      if (!inner) inValue = false;
    } else if (token === "{") {
      open.push(newKey("table"));
      inValue = false;
    } else if (token === "}" || (token === "]" && inner)) {
      open.pop();
      inValue = true;
    } else if (token === ",") {
      inValue = inner === "list";
    } else if (inValue) {
      if (token === "[") open.push("list");
    } else if (token === "[") {
      headerBrackets++;
    } else if (token === "]") {
      if (headerBrackets > 0) table = enter(root, headerBrackets === 1 ? "table" : "tables");
      [parts, headerBrackets] = [[], 0];
    } else if (token === "=") {
      enter(typeof inner === "object" ? inner : table, "value");
      [parts, inValue] = [[], true];
    } else {
      parts.push(unquoted(token));
    }
  }
}
