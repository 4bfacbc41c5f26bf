/** Effects that are one wait for something outside, such as a promise. They need no fiber of their own, to be stopped or to go on. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { AnyFiber, Ending } from "../platform/env.ts"
import { spawn } from "../platform/fibers.ts"
import { type Frame, frameOf, type Interruptible } from "./frame.ts"
import { Inline, onFiber, type Step } from "./inline.ts"

/** Work that has started. */
export interface Running extends Interruptible {
  /** Whether it has always ended by the time that `interruptUnsafe` returns. */
  readonly stopsAtOnce: boolean
  /** Interrupts it, and waits for its end. */
  interrupt(): Effect.Effect<void>
}

export const interrupting = (running: Running): Effect.Effect<void> => onFiber(() => running.interrupt())

export abstract class Task<A, E> implements Step<A, E, never> {
  /** Starts the work in `frame`. It ends `ending` once, and gives undefined if it has done so already. */
  abstract start(fiber: AnyFiber, frame: Frame, ending: Ending<A, E>): Running | undefined

  enter(fiber: AnyFiber): Effect.Effect<A, E> {
    return Effect.callback((end) => {
      const running = this.start(fiber, frameOf(fiber), { end })
      return running && interrupting(running)
    })
  }
}

export const performing = <A, E>(task: Task<A, E>): Effect.Effect<A, E> => new Inline("task", task) as never

/** Undefined unless `self` is from `performing`. */
export const taskIn = <A, E, R>(self: Effect.Effect<A, E, R>): Task<A, E> | undefined =>
  self instanceof Inline && self.kind === "task" ? (self.part as unknown as Task<A, E>) : undefined

class Wait<A, E> implements Running {
  readonly stopsAtOnce = true
  ending: Ending<A, E> | undefined

  constructor(ending: Ending<A, E>) {
    this.ending = ending
  }

  settle(exit: Exit.Exit<A, E>): void {
    const { ending } = this
    this.ending = undefined
    ending?.end(exit)
  }

  interruptUnsafe(): void {
    this.settle(Exit.interrupt())
  }

  interrupt(): Effect.Effect<void> {
    this.interruptUnsafe()
    return Effect.void
  }
}

type Ask<A, E> = (answer: (exit: Exit.Exit<A, E>) => void) => void

class Question<A, E> extends Task<A, E> {
  private readonly ask: Ask<A, E>

  constructor(ask: Ask<A, E>) {
    super()
    this.ask = ask
  }

  start(_fiber: AnyFiber, _frame: Frame, ending: Ending<A, E>): Running | undefined {
    const wait = new Wait(ending)
    this.ask((exit) => wait.settle(exit))
    return wait.ending && wait
  }
}

/** A task whose work nothing can stop. An interruption ends only the wait for it. */
export const answered = <A, E>(ask: Ask<A, E>): Effect.Effect<A, E> => performing(new Question(ask))

/** Runs `self` to its end, whatever becomes of `fiber`. `end` may be called in any async context. */
export const launch = <A, E>(
  fiber: AnyFiber,
  self: Effect.Effect<A, E>,
  end: (exit: Exit.Exit<A, E>) => void
): void => {
  const task = taskIn(self)
  if (task === undefined) spawn(fiber.context, self).addObserver(end)
  else task.start(fiber, frameOf(fiber), { end })
}
