/** Predicates for `when`, `unless` and `whenResult`. Combine them with Effect's `Predicate.or`, `and` and `not`. */
import type { Rejection, StoreError } from "../Errors.ts"
import { isRejection } from "../internal/outcome.ts"

/** Matches instances of any of the classes. */
export const instanceOf =
  <const Classes extends ReadonlyArray<abstract new (...args: never) => unknown>>(...classes: Classes) =>
  (value: unknown): value is InstanceOf<Classes[number]> =>
    classes.some((type) => value instanceof type)

type InstanceOf<Class> = Class extends abstract new (...args: never) => infer Instance ? Instance : never

/**
 * Matches what has one of the values in the property.
 *
 * @example
 * When.property("code", "ECONNRESET", "ETIMEDOUT")
 */
export const property =
  <const Key extends PropertyKey, const Value>(key: Key, ...values: ReadonlyArray<Value>) =>
  (value: unknown): value is { readonly [K in Key]: Value } =>
    value !== null && value !== undefined && values.includes((value as Record<Key, Value>)[key])

/** Matches what has one of the `_tag`s. */
export const tag = <const Tag extends string>(
  ...tags: ReadonlyArray<Tag>
): ((value: unknown) => value is { readonly _tag: Tag }) => property("_tag", ...tags)

/** Matches the errors that our own policies make, other than timeouts. */
export const rejected = (value: unknown): value is Rejection | StoreError => isRejection(value)
