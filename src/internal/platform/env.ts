import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"

/** The services that code runs with. A fiber is one; `retain` makes one that outlives its fiber. */
export interface Env {
  readonly context: Context.Context<never>
  getRef<A>(ref: Context.Reference<A>): A
}

export type AnyExit = Exit.Exit<unknown, unknown>
export type AnyFiber = Fiber.Fiber<unknown, unknown>

/** Hears how some work has ended. */
export interface Ending<A, E> {
  end(exit: Exit.Exit<A, E>): void
}

class Services implements Env {
  readonly context: Context.Context<never>

  constructor(context: Context.Context<never>) {
    this.context = context
  }

  getRef<A>(ref: Context.Reference<A>): A {
    return Context.get(this.context, ref)
  }
}

export const envOf = (context: Context.Context<never>): Env => new Services(context)

export const retain = (env: Env): Env => envOf(env.context)

export const withEnv = <A>(f: (env: Env) => A): Effect.Effect<A> =>
  Effect.withFiber((fiber) => Effect.succeed(f(fiber)))
