/** Runs work that a policy may stop with an error, while the call goes on. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { AnyFiber } from "./env.ts"
import { spawn } from "./fibers.ts"
import { type Frame, withFrame } from "./frame.ts"
import { type End, type Running, startOf, task } from "./task.ts"
import type { Cancellable } from "./timers.ts"

class Child implements Running {
  private readonly fiber: AnyFiber

  constructor(fiber: AnyFiber) {
    this.fiber = fiber
  }

  interruptUnsafe(): void {
    this.fiber.interruptUnsafe()
  }

  interrupt(): Effect.Effect<void> {
    return Fiber.interrupt(this.fiber)
  }
}

const inFiber = <A, E, R>(
  fiber: AnyFiber,
  frame: Frame,
  self: Effect.Effect<A, E, R>,
  end: End<A, E>
): Running | undefined => {
  frame.spawner = fiber
  const child = spawn(withFrame(fiber.context, frame), self)
  child.addObserver(end)
  return child.pollUnsafe() === undefined ? new Child(child) : undefined
}

const stoppedExit = <A, E>(exit: Exit.Exit<A, E>, { stopped }: Frame): Exit.Exit<A, E> => {
  if (stopped === undefined || Exit.isSuccess(exit) || !Cause.hasInterrupts(exit.cause)) return exit
  const defects = exit.cause.reasons.filter(Cause.isDieReason)
  return Exit.failCause(Cause.fromReasons([Cause.makeFailReason(stopped.reason as E), ...defects]))
}

/**
 * Runs `self` in `frame`, and in a fiber of its own unless it is a `task`. `watch` may stop it with an error, which is
 * raised once its finalizers have run, so that whatever it held is free by then. Call it in the step that runs its result.
 */
export const stoppable = <A, E, R, E2>(
  fiber: AnyFiber,
  self: Effect.Effect<A, E, R>,
  frame: Frame,
  watch: (stop: (error: E2) => void) => Cancellable | undefined
): Effect.Effect<A, E | E2, R> =>
  task<A, E | E2>((_fiber, _outer, done) => {
    let watcher: Cancellable | undefined
    const end = (exit: Exit.Exit<A, E>): void => {
      watcher?.cancel()
      frame.end()
      done(stoppedExit(exit, frame))
    }
    const start = startOf(self)
    const running = start === undefined ? inFiber(fiber, frame, self, end) : start(fiber, frame, end)
    watcher = running && watch((reason) => frame.stop(running, reason))
    return running
  })
