import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { AnyFiber } from "./env.ts"

/** Starts `effect` at once in a fiber of its own. The caller answers for its requirements and for ending it. */
export const spawn = <A, E, R>(context: Context.Context<never>, effect: Effect.Effect<A, E, R>): Fiber.Fiber<A, E> =>
  Effect.runForkWith(context)(effect as Effect.Effect<A, E>)

/**
 * Runs `body` with `release` already installed. A fiber can be interrupted between any two effects, so whatever
 * `release` gives back must be taken inside `body`, never before it.
 */
export const bracketed = <A, E, R>(
  body: () => Effect.Effect<A, E, R>,
  release: (exit: Exit.Exit<A, E>) => Effect.Effect<void> | undefined
): Effect.Effect<A, E, R> => Effect.onExitPrimitive(Effect.suspend(body), release)

/** Waits for `fiber` to end, however it does. */
export const awaitEnd = (fiber: AnyFiber): Effect.Effect<void> => Effect.asVoid(Fiber.await(fiber))

export const guarded = bracketed
