/**
 * Opens a library whose symbols are each bound when first used. Binding one compiles a trampoline, which takes about a
 * third of a millisecond in every thread, and most threads use few.
 */
export function lazyLibrary<const S extends Deno.ForeignLibraryInterface>(
  name: string,
  symbols: S,
): Deno.DynamicLibrary<S>["symbols"] {
  const unbound = {};
  const library = Object.create(unbound);
  for (const [symbol, signature] of Object.entries(symbols)) {
    Object.defineProperty(unbound, symbol, {
      get(): unknown {
        const value = Deno.dlopen(name, { [symbol]: signature }).symbols[symbol];
        Object.defineProperty(library, symbol, { value });
        return value;
      },
    });
  }
  return library;
}
