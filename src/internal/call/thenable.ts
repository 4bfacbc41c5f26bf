import * as Effect from "effect/Effect"

export const isThenable = (value: unknown): value is PromiseLike<unknown> =>
  typeof (value as PromiseLike<unknown> | null | undefined)?.then === "function"

const adopted = (value: PromiseLike<unknown>): Promise<unknown> =>
  new Promise((resolve, reject) => void value.then(resolve, reject))

/** Calls `then` once and now, since a lazy thenable, such as a query builder, does its work each time. */
export const asPromise = (value: PromiseLike<unknown>): Promise<unknown> =>
  value instanceof Promise && value.then === Promise.prototype.then ? value : adopted(value)

/** What a callback's value, promise or Effect comes to. A rejected promise is a defect. */
export const toEffect = (value: unknown): Effect.Effect<unknown, unknown> =>
  Effect.isEffect(value)
    ? (value as Effect.Effect<unknown, unknown>)
    : isThenable(value)
      ? Effect.promise(() => asPromise(value))
      : Effect.succeed(value)

/** Whether a value may be spent by reading it, as an iterator or a stream is. */
export const isOneShot = (value: unknown): boolean =>
  typeof value === "object" &&
  value !== null &&
  (Symbol.asyncIterator in value ||
    typeof (value as ReadableStream).getReader === "function" ||
    (Symbol.iterator in value && typeof (value as Partial<Iterator<unknown>>).next === "function"))
