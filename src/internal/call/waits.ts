/** Waits of our own making: queues, backoffs and trips to the store. They say nothing about the dependency. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { AnyFiber } from "../platform/env.ts"
import { nowOf } from "../time/time.ts"
import { Frame, frameOf, outerFrame } from "./frame.ts"

/** Runs a wait that the policies around it leave out of the dependency's latency. */
export const ownWait = <A, E, R>(fiber: AnyFiber, wait: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> => {
  let frame: Frame | undefined
  const waiting = Effect.suspend(() => {
    frame = frameOf(fiber)
    frame.beginWait(nowOf(fiber))
    return wait
  })
  return Effect.onExitPrimitive(waiting, () => (frame?.endWait(nowOf(fiber)), undefined))
}

/** Even a pause of zero lets timers and I/O run. */
export const pause = (fiber: AnyFiber, millis: number): Effect.Effect<void> =>
  millis > 0 ? ownWait(fiber, Effect.sleep(Duration.millis(millis))) : Effect.yieldNow

/** Where a fiber is uninterruptible already, there is nothing for `restore` to add. */
const isInterruptible = Effect.uninterruptibleMask((restore) => Effect.succeed(restore(Effect.void) !== Effect.void))

/**
 * Goes on with `next` after a wait in a queue, unless a breaker around the queue has opened meanwhile. The call is then
 * interrupted, and the breaker turns that into its own error, which the code in between has no type for. A finalizer
 * always goes on, since nobody would see its error.
 */
export const afterQueue = <A, E, R>(fiber: AnyFiber, next: () => Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  Effect.flatMap(isInterruptible, (mayWithdraw) =>
    mayWithdraw && outerFrame(fiber).withdrawal(fiber) !== undefined ? Effect.failCause(Cause.interrupt()) : next()
  )
