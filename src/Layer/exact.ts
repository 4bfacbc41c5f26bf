/**
 * Options whose type is inferred, since the result's type depends on them. These types give back what inference takes
 * away: docs on hover, and errors for unknown keys.
 */

/** No value has this type. Unlike `never`, it puts the wrong key into the compiler's message. */
export interface UnknownOption<Key> {
  readonly "~unknown option": Key
}

/** Values that are not made of options. All of Effect's have `pipe`. */
type Opaque = Function | { readonly pipe: unknown }

/** The options that hold the user's own values. */
type UsersOwn = "fallback" | "store" | "error" | "result" | "refuse" | "cost" | "data"

type Plain<T> = Exclude<Extract<T, object>, Opaque | ReadonlyArray<unknown>>
type KeyOf<T> = T extends unknown ? keyof T : never
type At<T, K> = T extends unknown ? (K extends keyof T ? T[K] : never) : never
type ItemOf<T> = T extends ReadonlyArray<infer Item> ? Item : never

type Known<Given, T> = Given extends Opaque
  ? unknown
  : Given extends ReadonlyArray<unknown>
    ? { readonly [I in keyof Given]: Known<Given[I], ItemOf<T>> }
    : Given extends object
      ? KnownKeys<Given, Plain<T>>
      : unknown

type KnownKeys<Given, T> = {
  readonly [K in keyof Given]: K extends KeyOf<T>
    ? K extends UsersOwn
      ? unknown
      : Known<Given[K], At<T, K>>
    : UnknownOption<K>
}

/** It checks nothing. An editor shows an option's docs only if one object type, and no union, declares the option. */
type Documented<Given, T> = Given extends Opaque
  ? unknown
  : Given extends ReadonlyArray<unknown>
    ? { readonly [I in keyof Given]: Documented<Given[I], ItemOf<T>> }
    : Given extends object
      ? DocumentedKeys<Given, Fitted<Given, Plain<T>>>
      : unknown

type Fitted<Given, T> = T extends unknown ? (Given extends T ? T : never) : never

type DocumentedKeys<Given, T> = [T] extends [never]
  ? unknown
  : string extends keyof T
    ? { readonly [K in keyof Given]: Documented<Given[K], T[keyof T]> }
    : { readonly [K in keyof T]?: K extends Exclude<keyof Given, UsersOwn> ? Documented<Given[K], T[K]> : unknown }

/** `Given`, if it has no keys that `Allowed` lacks, at any depth. */
export type Exact<Given, Allowed> = Given & KnownKeys<Given, Allowed> & NoInfer<DocumentedKeys<Given, Allowed>>

/** `T`, with `string` where `Given` has that in place of a word. Such a value is checked at run time. */
type Widened<Given, T> = T extends string
  ? string extends Given
    ? string
    : T
  : T extends Opaque
    ? T
    : T extends ReadonlyArray<infer Item>
      ? number extends T["length"]
        ? ReadonlyArray<Widened<ItemOf<Given>, Item>>
        : T
      : { [K in keyof T]: K extends Exclude<keyof Given, UsersOwn> ? Widened<Given[K], T[K]> : T[K] }

/** `Exact`, for options in a variable without `as const`, where `"adaptive"` has become `string`. */
export type InVariable<Given, Allowed> = Exact<Given, Allowed> &
  NoInfer<Given extends Widened<Given, Allowed> ? unknown : never>
