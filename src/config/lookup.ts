/** From a name as somebody wrote it to its row in the table, and from a value to its effect. */

import { ConfigError, quote } from "./error.ts";
import type { Option } from "./option.ts";
import type { Settings } from "./settings.ts";
import { nearest, suggestion } from "./suggest.ts";
import { OPTION_GROUPS } from "./table.ts";

let index: Map<string, Option> | undefined;

function normalise(name: string): string {
  return name.toLowerCase().replaceAll("_", "-");
}

/** Built on first use, since most workers never see an option's name. */
function optionsByName(): Map<string, Option> {
  return index ??= new Map(
    OPTION_GROUPS.flatMap(({ options }) => options).flatMap((option) =>
      [option.name, ...option.aliases ?? []].map((name): [string, Option] => [normalise(name), option])
    ),
  );
}

/** The option that `name` spells, in any case and with dashes or underscores. */
export function findOption(name: string): Option | undefined {
  const key = normalise(name);
  const options = optionsByName();
  return options.get(key) ??
    [...options].find(([known]) => known.endsWith("*") && key.startsWith(known.slice(0, -1)))?.[1];
}

/** The error for a name that is no option, with the nearest that is. */
export function unknownOption(name: string): ConfigError {
  const options = optionsByName();
  const near = nearest(normalise(name), [...options.keys()].filter((known) => !known.endsWith("*")));
  const remedy = near === undefined ? `"mergerfs --help" lists them` : `did you mean "${options.get(near)!.name}"?`;
  return new ConfigError(`unknown option ${quote(name)} (${remedy})`, "unknown");
}

/** Gives an option a value, which is null when its name stood alone. Throws a `ConfigError` and changes nothing. */
export function applyOption(settings: Settings, option: Option, value: string | null): void {
  const { takes, choices = [], bare, placeholder } = option.value;
  const text = value ?? bare;
  if (text === undefined) {
    throw new ConfigError(`${option.name} needs a value, as in ${option.name}=${placeholder}: it takes ${takes}`);
  }
  if (text.includes("\0") || !option.apply(settings, text)) {
    throw new ConfigError(`bad value ${quote(text)} for ${option.name}${suggestion(text, choices)}: it takes ${takes}`);
  }
}
