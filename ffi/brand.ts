declare const brand: unique symbol;

/** A number that the compiler keeps apart from other kinds of number. At run time it is a plain one. */
export type Branded<Kind extends string> = number & { readonly [brand]: Kind };
