import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { AnyFiber } from "./env.ts"

/** Starts `effect` at once in a fiber of its own. The caller answers for its requirements and for ending it. */
export const spawn = <A, E, R>(context: Context.Context<never>, effect: Effect.Effect<A, E, R>): Fiber.Fiber<A, E> =>
  Effect.runForkWith(context)(effect as Effect.Effect<A, E>)

/** Waits for `fiber` to end, however it does. */
export const awaitEnd = (fiber: AnyFiber): Effect.Effect<void> => Effect.asVoid(Fiber.await(fiber))
