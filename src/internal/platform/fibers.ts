import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { AnyFiber } from "./env.ts"

/** Starts `effect` at once in a fiber of its own. The caller answers for its requirements and for ending it. */
export const spawn = <A, E, R>(context: Context.Context<never>, effect: Effect.Effect<A, E, R>): Fiber.Fiber<A, E> =>
  Effect.runForkWith(context)(effect as Effect.Effect<A, E>)

/** Waits for `fiber` to end, however it does. */
export const awaitEnd = (fiber: AnyFiber): Effect.Effect<void> => Effect.asVoid(Fiber.await(fiber))

/** The children that are running their first steps inside a step of their parent's, which no interruption can reach. */
const starting: Array<{ readonly parent: AnyFiber; child?: AnyFiber }> = []

/** `spawn`, for a fiber that `parent` will wait for, and will interrupt if it is interrupted itself. */
export const spawnChild = <A, E, R>(
  parent: AnyFiber,
  context: Context.Context<never>,
  effect: Effect.Effect<A, E, R>
): Fiber.Fiber<A, E> => {
  const link: (typeof starting)[number] = { parent }
  starting.push(link)
  try {
    return spawn(
      context,
      Effect.withFiber((child) => ((link.child = child), effect))
    )
  } finally {
    starting.pop()
  }
}

/** Interrupts `fiber`, and the child that it is starting just now, as when a listener in that child aborts the call. */
export const interrupt = (fiber: AnyFiber | undefined): void => {
  fiber?.interruptUnsafe()
  for (const { child, parent } of starting) if (parent === fiber) interrupt(child)
}
