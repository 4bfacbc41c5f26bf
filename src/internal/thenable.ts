import * as Effect from "effect/Effect"

export const isThenable = (value: unknown): value is PromiseLike<unknown> =>
  typeof (value as PromiseLike<unknown> | null | undefined)?.then === "function"

/** Calls `then` once and now, since a lazy thenable, such as a query builder, does its work each time. */
export const asPromise = (value: PromiseLike<unknown>): Promise<unknown> =>
  value instanceof Promise && value.then === Promise.prototype.then
    ? value
    : new Promise((resolve, reject) => void value.then(resolve, reject))

/** What a callback's value, promise or Effect comes to. A rejected promise is a defect. */
export const toEffect = (value: unknown): Effect.Effect<unknown, unknown> =>
  Effect.isEffect(value)
    ? (value as Effect.Effect<unknown, unknown>)
    : isThenable(value)
      ? Effect.promise(() => asPromise(value))
      : Effect.succeed(value)
