import type * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { AnyFiber, Ending } from "../platform/env.ts"
import { enclosed, type Enclosure } from "./inline.ts"

class Within<A, E, R> implements Enclosure<A, E, R> {
  private readonly fiber: AnyFiber
  private readonly outer: Context.Context<never>
  private readonly inner: Context.Context<never>
  private readonly self: Effect.Effect<A, E, R>
  private readonly ending: Ending<A, E> | undefined

  constructor(fiber: AnyFiber, inner: Context.Context<never>, self: Effect.Effect<A, E, R>, ending?: Ending<A, E>) {
    this.fiber = fiber
    this.outer = fiber.context
    this.inner = inner
    this.self = self
    this.ending = ending
  }

  enter(): Effect.Effect<A, E, R> {
    this.fiber.setContext(this.inner)
    return this.self
  }

  leave(exit: Exit.Exit<A, E>): undefined {
    this.fiber.setContext(this.outer)
    this.ending?.end(exit)
  }
}

/** Runs `self` with `context`, puts the fiber's own back, and then ends `ending`. Call it in the step that runs its result. */
export const within = <A, E, R>(
  fiber: AnyFiber,
  context: Context.Context<never>,
  self: Effect.Effect<A, E, R>,
  ending?: Ending<A, E>
): Effect.Effect<A, E, R> => enclosed(new Within(fiber, context, self, ending))
