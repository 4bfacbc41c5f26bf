/** Runs work that a policy may stop with an error, while the call goes on. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { AnyFiber } from "./env.ts"
import { spawn } from "./fibers.ts"
import { type Frame, withFrame } from "./frame.ts"
import { onFiber } from "./inline.ts"
import { interrupting, startOf } from "./task.ts"
import type { Cancellable } from "./timers.ts"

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
