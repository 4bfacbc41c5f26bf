/** Predicates for `when`, `unless` and `whenResult`. Combine them with Effect's `Predicate.or`, `and` and `not`. */
import type { Refinement } from "effect/Predicate"
import type { Rejection, StoreError } from "../Errors.ts"
import { isRejection } from "../internal/call/outcome.ts"

// TypeScript puts off a generic call that returns a plain function, and a fallback's parameter would not be narrowed.
type Guard<T> = Refinement<unknown, T> & { readonly "~guard"?: never }

type InstanceOf<Class> = Class extends abstract new (...args: never) => infer Instance ? Instance : never

/** Matches instances of any of the classes. */
export const instanceOf =
  <const Classes extends ReadonlyArray<abstract new (...args: never) => unknown>>(
    ...classes: Classes
  ): Guard<InstanceOf<Classes[number]>> =>
  (value): value is InstanceOf<Classes[number]> =>
    classes.some((type) => value instanceof type)

/**
 * Matches what has one of the values in the property.
 *
 * @example
 * When.property("code", "ECONNRESET", "ETIMEDOUT")
 */
export const property =
  <const Key extends PropertyKey, const Value>(
    key: Key,
    ...values: ReadonlyArray<Value>
  ): Guard<{ readonly [K in Key]: Value }> =>
  (value): value is { readonly [K in Key]: Value } =>
    value !== null && value !== undefined && values.includes((value as Record<Key, Value>)[key])

/** Matches what has one of the `_tag`s. */
export const tag = <const Tag extends string>(...tags: ReadonlyArray<Tag>): Guard<{ readonly _tag: Tag }> =>
  property("_tag", ...tags)

/** Matches the errors that our own policies make, other than timeouts. */
export const rejected = (value: unknown): value is Rejection | StoreError => isRejection(value)
