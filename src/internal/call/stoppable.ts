/** Runs work that a policy may stop with an error, while the call goes on. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { AnyFiber, Ending } from "../platform/env.ts"
import { spawn } from "../platform/fibers.ts"
import { type Frame, withFrame } from "./frame.ts"
import { performing, type Running, Task, taskIn } from "./task.ts"
import type { Cancellable } from "../time/timers.ts"

class Child implements Running {
  readonly stopsAtOnce = false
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
  ending: Ending<A, E>
): Running | undefined => {
  frame.spawner = fiber
  const child = spawn(withFrame(fiber.context, frame), self)
  child.addObserver((exit) => ending.end(exit))
  return child.pollUnsafe() === undefined ? new Child(child) : undefined
}

const stoppedExit = <A, E>(exit: Exit.Exit<A, E>, { stopped }: Frame): Exit.Exit<A, E> => {
  if (stopped === undefined || Exit.isSuccess(exit) || !Cause.hasInterrupts(exit.cause)) return exit
  const defects = exit.cause.reasons.filter(Cause.isDieReason)
  return Exit.failCause(Cause.fromReasons([Cause.makeFailReason(stopped.reason as E), ...defects]))
}

type Watch<E> = (work: { stop(error: E): void }) => Cancellable | undefined

class Stoppable<A, E, R, E2> extends Task<A, E | E2> implements Ending<A, E> {
  private readonly self: Effect.Effect<A, E, R>
  private readonly frame: Frame
  private readonly watch: Watch<E2>
  private ending: Ending<A, E | E2> | undefined = undefined
  private running: Running | undefined = undefined
  private watcher: Cancellable | undefined = undefined

  constructor(self: Effect.Effect<A, E, R>, frame: Frame, watch: Watch<E2>) {
    super()
    this.self = self
    this.frame = frame
    this.watch = watch
  }

  start(fiber: AnyFiber, _outer: Frame, ending: Ending<A, E | E2>): Running | undefined {
    const { frame, self } = this
    const task = taskIn(self)
    this.ending = ending
    this.running = task === undefined ? inFiber(fiber, frame, self, this) : task.start(fiber, frame, this)
    this.watcher = this.running && this.watch(this)
    return this.running
  }

  stop(error: E2): void {
    this.frame.stop(this.running!, error)
  }

  end(exit: Exit.Exit<A, E>): void {
    this.watcher?.cancel()
    this.frame.end()
    this.ending!.end(stoppedExit(exit, this.frame))
  }
}

/**
 * Runs `self` in `frame`, and in a fiber of its own unless it is a task. `watch` may stop it with an error, which is
 * raised once its finalizers have run, so that whatever it held is free by then. Call it in the step that runs its result.
 */
export const stoppable = <A, E, R, E2>(
  self: Effect.Effect<A, E, R>,
  frame: Frame,
  watch: Watch<E2>
): Effect.Effect<A, E | E2, R> => performing(new Stoppable(self, frame, watch))
