import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { type AnyFiber, type Env, envOf } from "./env.ts"
import { guarded, spawn } from "./fibers.ts"
import { nowOf } from "./time.ts"
import type { Cancellable } from "./timers.ts"

/** A link in the chain of policies around a call. It carries the deadline and attempt number in, and waiting time out. */
export class Frame {
  readonly parent: Frame | undefined
  /** The earliest deadline of all enclosing timeouts, in monotonic milliseconds. */
  deadline: number
  attempt: number
  /** Milliseconds that the code inside has spent in our own queues and backoffs. */
  waited = 0
  /** For a timeout's frame, its length. */
  timeout = 0
  cooperative = false
  /** Set when this frame's owner stops the code inside. */
  stopped: { readonly reason: unknown } | undefined = undefined

  /** Called by `stop`. They end the waits of cooperative timeouts inside this frame. */
  onStop: Set<() => void> | undefined = undefined

  constructor(parent: Frame | undefined) {
    this.parent = parent
    this.deadline = parent === undefined ? Infinity : parent.deadline
    this.attempt = parent === undefined ? 1 : parent.attempt
  }

  /** Interrupts `fiber`, the code inside, for `reason`. */
  stop(fiber: AnyFiber, reason: unknown): void {
    this.stopped ??= { reason }
    fiber.interruptUnsafe()
    this.onStop?.forEach((callback) => callback())
  }
}

const root = new Frame(undefined)
const CurrentFrame = Context.Reference<Frame>("effect-resilience/Frame", { defaultValue: () => root })

export const frameOf = (env: Env): Frame => env.getRef(CurrentFrame)

export const withFrame = (context: Context.Context<never>, frame: Frame): Context.Context<never> =>
  Context.addUnsafe(context, CurrentFrame.key, frame)

/** The caller's services without its deadline, for work that is shared or goes on in the background. */
export const detached = (env: Env): Env => envOf(withFrame(env.context, root))

/** The innermost frame, from `frame` outward, that has stopped the call. */
export const stoppedBy = (frame: Frame | undefined): Frame | undefined => {
  let current = frame
  while (current !== undefined && current.stopped === undefined) current = current.parent
  return current
}

export const addWait = (innermost: Frame, millis: number): void => {
  for (let frame: Frame | undefined = innermost; frame !== undefined; frame = frame.parent) frame.waited += millis
}

/** Runs a wait of our own making, which the policies around it leave out of the dependency's latency. */
export const ownWait = <A, E, R>(fiber: AnyFiber, wait: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> => {
  const start = nowOf(fiber)
  const innermost = frameOf(fiber)
  return Effect.onExitPrimitive(wait, () => {
    addWait(innermost, nowOf(fiber) - start)
    return undefined
  })
}

/** Even a pause of zero lets timers and I/O run. */
export const pause = (fiber: AnyFiber, millis: number): Effect.Effect<void> =>
  millis > 0 ? ownWait(fiber, Effect.sleep(Duration.millis(millis))) : Effect.yieldNow

export const asAttempt = <A, E, R>(
  self: Effect.Effect<A, E, R>,
  fiber: AnyFiber,
  attempt: number
): Effect.Effect<A, E, R> => {
  const outer = frameOf(fiber)
  if (outer.attempt === attempt) return self
  const frame = new Frame(outer)
  frame.attempt = attempt
  return Effect.provideService(self, CurrentFrame, frame)
}

/** Runs `self` in a new frame, and tells `end` how it ended and how long it ran outside our own waits. */
export const measured = <A, E, R>(
  fiber: AnyFiber,
  self: Effect.Effect<A, E, R>,
  end: (exit: Exit.Exit<A, E>, ran: number, now: number) => void
): Effect.Effect<A, E, R> => {
  const context = fiber.context
  const frame = new Frame(frameOf(fiber))
  const start = nowOf(fiber)
  return guarded(
    () => {
      fiber.setContext(withFrame(context, frame))
      return self
    },
    (exit) => {
      fiber.setContext(context)
      const now = nowOf(fiber)
      end(exit, Math.max(0, now - start - frame.waited), now)
      return undefined
    }
  )
}

/**
 * Runs `self` in a fiber of its own, which `watch` may cut short with an error. The error is raised once the fiber's
 * finalizers have run, so that whatever it held is free by then.
 */
export const stoppable = <A, E, R, E2>(
  fiber: AnyFiber,
  self: Effect.Effect<A, E, R>,
  frame: Frame,
  watch: (cut: (error: E2) => void) => Cancellable | undefined
): Effect.Effect<A, E | E2, R> =>
  Effect.callback<A, E | E2, R>((resume) => {
    const child = spawn(withFrame(fiber.context, frame), self)
    const early = child.pollUnsafe()
    if (early !== undefined) return resume(early)
    const watcher = watch((reason) => frame.stop(child, reason))
    child.addObserver((exit) => {
      watcher?.cancel()
      if (frame.stopped === undefined || Exit.isSuccess(exit) || !Cause.hasInterrupts(exit.cause)) return resume(exit)
      const defects = exit.cause.reasons.filter(Cause.isDieReason)
      resume(Exit.failCause(Cause.fromReasons([Cause.makeFailReason(frame.stopped.reason as E2), ...defects])))
    })
    return Effect.suspend(() => Fiber.interrupt(child))
  })
