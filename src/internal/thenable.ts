import * as Effect from "effect/Effect"

export const isThenable = (value: unknown): value is PromiseLike<unknown> =>
  typeof (value as PromiseLike<unknown> | null | undefined)?.then === "function"

/** What a callback's value, promise or Effect comes to. A rejected promise is a defect. */
export const toEffect = (value: unknown): Effect.Effect<unknown, unknown> =>
  Effect.isEffect(value)
    ? (value as Effect.Effect<unknown, unknown>)
    : isThenable(value)
      ? Effect.promise(() => value)
      : Effect.succeed(value)
