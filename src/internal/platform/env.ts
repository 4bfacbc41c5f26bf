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
