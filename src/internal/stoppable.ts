/** Runs work that a policy may stop with an error, while the call goes on. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { AnyFiber } from "./env.ts"
import { spawn } from "./fibers.ts"
import { type Frame, frameOf, type Interruptible, withFrame } from "./frame.ts"
import { onFiber, tagOf } from "./inline.ts"
import type { Cancellable } from "./timers.ts"

/** Work that has started. */
export interface Running extends Interruptible {
  /** Interrupts it, and waits for its end. */
  interrupt(): Effect.Effect<void>
}

/** Starts work in `frame`. It calls `end` once, and gives undefined if it has done so already. */
type Start<A, E> = (fiber: AnyFiber, frame: Frame, end: (exit: Exit.Exit<A, E>) => void) => Running | undefined

const interrupting = (running: Running): Effect.Effect<void> => onFiber(() => running.interrupt())

/** An Effect that is one wait for something outside, such as a promise. It needs no fiber of its own to be stopped. */
export const task = <A, E>(start: Start<A, E>): Effect.Effect<A, E> =>
  onFiber(
    (fiber) =>
      Effect.callback((resume) => {
        const running = start(fiber, frameOf(fiber), resume)
        return running && interrupting(running)
      }),
    start
  )

/** Undefined unless `self` is a `task`. */
export const startOf = <A, E, R>(self: Effect.Effect<A, E, R>): Start<A, E> | undefined =>
  tagOf(self) as Start<A, E> | undefined

const stoppedExit = <A, E>(exit: Exit.Exit<A, E>, { stopped }: Frame): Exit.Exit<A, E> => {
  if (stopped === undefined || Exit.isSuccess(exit) || !Cause.hasInterrupts(exit.cause)) return exit
  const defects = exit.cause.reasons.filter(Cause.isDieReason)
  return Exit.failCause(Cause.fromReasons([Cause.makeFailReason(stopped.reason as E), ...defects]))
}

/**
 * Runs `self` in `frame`, and in a fiber of its own unless it is a `task`. `watch` may stop it with an error, which is
 * raised once its finalizers have run, so that whatever it held is free by then.
 */
export const stoppable = <A, E, R, E2>(
  fiber: AnyFiber,
  self: Effect.Effect<A, E, R>,
  frame: Frame,
  watch: (stop: (error: E2) => void) => Cancellable | undefined
): Effect.Effect<A, E | E2, R> =>
  Effect.callback<A, E | E2, R>((resume) => {
    let watcher: Cancellable | undefined
    const end = (exit: Exit.Exit<A, E>): void => {
      watcher?.cancel()
      frame.end()
      resume(stoppedExit(exit, frame))
    }
    const start = startOf(self)
    if (start !== undefined) {
      const running = start(fiber, frame, end)
      watcher = running && watch((reason) => frame.stop(running, reason))
      return running && interrupting(running)
    }
    frame.spawner = fiber
    const child = spawn(withFrame(fiber.context, frame), self)
    if (child.pollUnsafe() === undefined) watcher = watch((reason) => frame.stop(child, reason))
    child.addObserver(end)
    return onFiber(() => Fiber.interrupt(child))
  })
