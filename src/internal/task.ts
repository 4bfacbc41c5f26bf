/** Effects that are one wait for something outside, such as a promise. They need no fiber of their own, to be stopped or to go on. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { AnyFiber } from "./env.ts"
import { spawn } from "./fibers.ts"
import { type Frame, frameOf, type Interruptible } from "./frame.ts"
import { onFiber, tagOf } from "./inline.ts"

/** Work that has started. */
export interface Running extends Interruptible {
  /** Interrupts it, and waits for its end. */
  interrupt(): Effect.Effect<void>
}

export type End<A, E> = (exit: Exit.Exit<A, E>) => void

/** Starts work in `frame`. It calls `end` once, and gives undefined if it has done so already. */
type Start<A, E> = (fiber: AnyFiber, frame: Frame, end: End<A, E>) => Running | undefined

export const interrupting = (running: Running): Effect.Effect<void> => onFiber(() => running.interrupt())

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

class Wait<A, E> implements Running {
  end: End<A, E> | undefined

  constructor(end: End<A, E>) {
    this.end = end
  }

  settle(exit: Exit.Exit<A, E>): void {
    const { end } = this
    this.end = undefined
    end?.(exit)
  }

  interruptUnsafe(): void {
    this.settle(Exit.interrupt())
  }

  interrupt(): Effect.Effect<void> {
    this.interruptUnsafe()
    return Effect.void
  }
}

/** A task whose work nothing can stop. An interruption ends only the wait for it. */
export const answered = <A, E>(ask: (answer: End<A, E>) => void): Effect.Effect<A, E> =>
  task((_fiber, _frame, end) => {
    const wait = new Wait(end)
    ask((exit) => wait.settle(exit))
    return wait.end && wait
  })

/** Runs `self` to its end, whatever becomes of `fiber`. `end` may be called in any async context. */
export const launch = <A, E>(fiber: AnyFiber, self: Effect.Effect<A, E>, end: End<A, E>): void => {
  const start = startOf(self)
  if (start === undefined) spawn(fiber.context, self).addObserver(end)
  else start(fiber, frameOf(fiber), end)
}
