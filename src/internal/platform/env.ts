import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"

/** The services that code runs with. A fiber is an `Env`, and `retain` makes an `Env` that outlives its fiber. */
export interface Env {
  readonly context: Context.Context<never>
  getRef<A>(ref: Context.Reference<A>): A
}

export type AnyEffect = Effect.Effect<unknown, unknown, unknown>
export type AnyExit = Exit.Exit<unknown, unknown>
export type AnyFiber = Fiber.Fiber<unknown, unknown>

class ContextEnv implements Env {
  readonly context: Context.Context<never>

  constructor(context: Context.Context<never>) {
    this.context = context
  }

  getRef<A>(ref: Context.Reference<A>): A {
    return Context.get(this.context, ref)
  }
}

export const envOf = (context: Context.Context<never>): Env => new ContextEnv(context)

export const retain = (env: Env): Env => envOf(env.context)

export const withEnv = <A>(f: (env: Env) => A): Effect.Effect<A> =>
  Effect.withFiber((fiber) => Effect.succeed(f(fiber)))

/** `Effect.provideService` for a reference, and then `onExit`. A call passes several, so the two share one finalizer. */
export const provideUntilExit = <A, E, R, S>(
  self: Effect.Effect<A, E, R>,
  reference: Context.Reference<S>,
  value: S,
  onExit: (exit: Exit.Exit<A, E>) => void
): Effect.Effect<A, E, R> => {
  let restore: (() => void) | undefined
  const provided = Effect.withFiber((fiber) => {
    const { context } = fiber
    restore = () => fiber.setContext(context)
    fiber.setContext(Context.addUnsafe(context, reference.key, value))
    return self
  })
  return Effect.onExitPrimitive(provided, (exit) => {
    restore?.()
    onExit(exit)
    return undefined
  })
}
