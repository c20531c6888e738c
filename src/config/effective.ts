import type { Settings } from "./settings.ts";
import { optionsOfKind } from "./table.ts";

/** Every setting as a `key=value` line, sorted by key. Saved to a file, the lines configure the same pool. */
export function effectiveOptions(settings: Settings): string[] {
  const given = settings.kernelOptions.map((option) => option.split("=")[0]);
  const options = [...optionsOfKind("current"), ...optionsOfKind("kernel").filter(({ name }) => given.includes(name))];
  return options
    .sort((a, b) => a.name < b.name ? -1 : 1)
    .flatMap(({ name, read }) => {
      const value = read?.(settings);
      // A category whose functions differ has no one value. The func lines say it all.
      return value === undefined || (name.startsWith("category.") && value.includes(",")) ? [] : [`${name}=${value}`];
    });
}
