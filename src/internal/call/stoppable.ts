/** Runs work that a policy may stop with an error, while the call goes on. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { type AnyFiber, type Env, envOf } from "../platform/env.ts"
import { awaitEnd, interrupt, spawnChild } from "../platform/fibers.ts"
import type { Cancellable } from "../time/timers.ts"
import { Frame, type Stop, withFrame } from "./frame.ts"

/** Is given the function that stops the work, and is cancelled when the work has ended. */
type Stopper<E> = (stop: (why: Stop & { readonly reason: E }) => void) => Cancellable | undefined

/** Starts some work. If that is still running, gives the Effect that cancels it. */
type Register<A, E> = (resume: (exit: Exit.Exit<A, E>) => void, env: Env) => Effect.Effect<void> | void

const RegisterId = Symbol()

/**
 * `Effect.callback`, whose function is also given the services. Such an Effect is a single wait with nothing to unwind,
 * so `stoppable` needs no child fiber for it.
 */
export const callback = <A, E>(register: Register<A, E>): Effect.Effect<A, E> => {
  const effect: Effect.Effect<A, E> & { [RegisterId]?: Register<A, E> } = Effect.callback((resume) =>
    register(resume, Fiber.getCurrent()!)
  )
  effect[RegisterId] = register
  return effect
}

const inThisFiber = <A, E, E2>(
  register: Register<A, E>,
  fiber: AnyFiber,
  frame: Frame,
  stopper: Stopper<E2>
): Effect.Effect<A, E | E2> => {
  let watcher: Cancellable | undefined
  const wait = Effect.callback<A, E | E2>((resume) => {
    const cancel = register(resume, envOf(withFrame(fiber.context, frame)))
    if (cancel === undefined) return
    watcher = stopper((why) => {
      frame.stopped = why
      resume(Effect.ensuring(Effect.fail(why.reason), cancel))
    })
    // An interruption while the work is being stopped must not cancel it a second time.
    return Effect.suspend(() => (frame.stopped === undefined ? cancel : Effect.void))
  })
  return Effect.onExitPrimitive(wait, () => {
    watcher?.cancel()
    frame.end()
    return undefined
  })
}

const stoppedExit = <A, E>(exit: Exit.Exit<A, E>, { stopped }: Frame): Exit.Exit<A, E> => {
  if (stopped === undefined || Exit.isSuccess(exit) || !Cause.hasInterrupts(exit.cause)) return exit
  const defects = exit.cause.reasons.filter(Cause.isDieReason)
  return Exit.failCause(Cause.fromReasons([Cause.makeFailReason(stopped.reason as E), ...defects]))
}

/**
 * Runs `self` in `frame`, in a child fiber. `stopper` may stop the child with an error. The error is raised once the
 * child's finalizers have run, so that whatever the child held is free by then.
 */
export const stoppable = <A, E, R, E2>(
  self: Effect.Effect<A, E, R> & { readonly [RegisterId]?: Register<A, E> },
  fiber: AnyFiber,
  frame: Frame,
  stopper: Stopper<E2>
): Effect.Effect<A, E | E2, R> => {
  if (self[RegisterId] !== undefined) return inThisFiber(self[RegisterId], fiber, frame, stopper)
  return Effect.callback((resume) => {
    frame.spawner = fiber
    const child = spawnChild(fiber, withFrame(fiber.context, frame), self)
    const watcher = child.pollUnsafe() === undefined ? stopper((why) => frame.stop(child, why)) : undefined
    child.addObserver((exit) => {
      watcher?.cancel()
      frame.end()
      resume(stoppedExit(exit, frame))
    })
    return Effect.suspend(() => (interrupt(child), awaitEnd(child)))
  })
}
