import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { AnyFiber, Ending, Env } from "../platform/env.ts"
import { isAwaited } from "../platform/fibers.ts"
import { bracketed, onFiber } from "./inline.ts"
import { nowOf } from "../time/time.ts"
import { within } from "./within.ts"

/** Hears of the timeouts just inside it. */
export interface TimeoutWatcher {
  timeoutStarted(duration: number): void
  timeoutEnded(ran: number): void
}

/** A fiber, or other work that can be told to stop. */
export interface Interruptible {
  interruptUnsafe(): void
}

/** A stream's call, as the policies around its tries see it. */
export interface Streaming {
  /** Whether the reader has had an item. */
  readonly hasItems: boolean
  /** Whether a new try can go on from there. */
  readonly resumes: boolean
  /** Called when the whole call is over. */
  readonly onEnd: Array<() => void>
}

/**
 * A link in the chain of policies around a call. The chain carries deadlines and the attempt number inward, and carries
 * outward the time spent in our own waits.
 */
export class Frame {
  parent: Frame | undefined
  attempt: number
  /** The error of the try before this one. */
  earlierError: unknown
  /** The signal of the Promise client's caller. */
  signal: AbortSignal | undefined
  /** The call's `data` option. */
  data: unknown
  /** Set between the start of a stream's call and its source. */
  stream: Streaming | undefined
  private onFirstItem: Array<() => void> | undefined = undefined
  /** For a timeout's frame: when it expires, in monotonic milliseconds, and its length. */
  expiresAt = Infinity
  timeout = 0
  /** Whether its stop leaves a function time to settle. */
  cooperative = false
  /** For a timeout's frame, the error of a try inside it that is being repeated. */
  repeatedError: unknown = undefined
  /** Set if the code inside runs in a fiber of its own: the fiber that started that one, and waits for it. */
  spawner: AnyFiber | undefined = undefined
  /** Set when this frame's owner stops the code inside. */
  stopped: { readonly reason: unknown } | undefined = undefined
  /** Called by a `stop` that is not cooperative. They end the waits of cooperative timeouts inside this frame. */
  onStop: Set<() => void> | undefined = undefined
  /** Set once its policy is done with the call. Fibers and finalizers that still have the frame then ignore it. */
  ended = false
  /** Our own waits inside it. Most calls have none. */
  private waits: { open: number; since: number; total: number } | undefined = undefined

  constructor(parent: Frame | undefined) {
    this.parent = parent
    this.attempt = parent === undefined ? 1 : parent.attempt
    this.earlierError = parent?.earlierError
    this.signal = parent?.signal
    this.data = parent?.data
    this.stream = parent?.stream
  }

  /** The earliest deadline of the timeouts that are still running. */
  get deadline(): number {
    return Math.min(this.ended ? Infinity : this.expiresAt, this.parent?.deadline ?? Infinity)
  }

  /** Interrupts the code inside, for `reason`. */
  stop(inside: Interruptible, reason: unknown): void {
    this.stopped ??= { reason }
    inside.interruptUnsafe()
    if (!this.cooperative) this.onStop?.forEach((callback) => callback())
  }

  end(): void {
    this.ended = true
    this.spawner = undefined
    // A worker that forks its own successor would otherwise build a chain without end.
    while (this.parent?.ended === true) this.parent = this.parent.parent
  }

  /** In a stream's call, calls `listener` when a try inside gives its first item. */
  atFirstItem(listener: () => void): void {
    if (this.stream !== undefined) (this.onFirstItem ??= []).push(listener)
  }

  /** Tells the policies around a try that it has given its first item. */
  gaveFirstItem(): void {
    for (const listener of this.onFirstItem?.splice(0) ?? []) listener()
    if (this.parent !== undefined && this.parent.stream === this.stream) this.parent.gaveFirstItem()
  }

  isWithin(other: Frame): boolean {
    return this === other || this.parent?.isWithin(other) === true
  }

  /** Starts a wait of our own making. Waits that overlap count once. */
  beginWait(now: number): void {
    const waits = (this.waits ??= { open: 0, since: now, total: 0 })
    if (waits.open++ === 0) waits.since = now
    this.parent?.beginWait(now)
  }

  endWait(now: number): void {
    const { waits } = this
    if (waits !== undefined && --waits.open === 0) waits.total += now - waits.since
    this.parent?.endWait(now)
  }

  /** The milliseconds that the code inside has spent in our own queues and backoffs. */
  waitedBy(now: number): number {
    const { waits } = this
    return waits === undefined ? 0 : waits.total + (waits.open > 0 ? now - waits.since : 0)
  }

  /** Asked when `waiter`, a call inside, has come out of one of our queues. Gives an error if it must not start. */
  withdrawal(waiter: AnyFiber): Error | undefined {
    return this.parent?.withdrawal(waiter)
  }

  /** Who wants to hear of a timeout that starts in this frame. One inside another timeout is that one's business. */
  timeoutWatcher(): TimeoutWatcher | undefined {
    return this.ended || this.timeout > 0 ? undefined : this.parent?.timeoutWatcher()
  }

  /** Tells the timeouts around a retry or a hedge what it is repeating after; undefined once it is over. */
  noteRepeated(error: unknown): void {
    if (this.timeout > 0) this.repeatedError = error
    this.parent?.noteRepeated(error)
  }
}

const root = new Frame(undefined)
const CurrentFrame = Context.Reference<Frame>("effect-resilience/Frame", { defaultValue: () => root })

export const frameOf = (env: Env): Frame => env.getRef(CurrentFrame)

export const withFrame = (context: Context.Context<never>, frame: Frame = root): Context.Context<never> =>
  Context.addUnsafe(context, CurrentFrame.key, frame)

/** The innermost frame, from `frame` outward, that is stopping the call. */
export const stoppedBy = (frame: Frame | undefined): Frame | undefined => {
  let current = frame
  while (current !== undefined && (current.stopped === undefined || current.ended)) current = current.parent
  return current
}

/**
 * The frame for a policy that starts now. One that starts inside a stopped call is cleaning up after it. It belongs
 * outside the frame that stopped the call, or a deadline that has passed would deny it every retry and queue.
 */
export const outerFrame = (env: Env): Frame => {
  let frame = frameOf(env)
  for (let stopper = stoppedBy(frame); stopper !== undefined; stopper = stoppedBy(frame)) frame = stopper.parent ?? root
  return frame
}

/**
 * Whether `owner` waits for `fiber`, through every fork between them. `isInside` tells the fibers that are still within
 * what `owner` runs.
 */
export const isAwaitedBy = (owner: AnyFiber, fiber: AnyFiber, isInside: (fiber: AnyFiber) => boolean): boolean => {
  if (fiber === owner) return true
  if (!isAwaited(fiber)) return false
  let frame: Frame | undefined = frameOf(fiber)
  while (frame !== undefined && frame.spawner === undefined) frame = frame.parent
  return frame === undefined || !isInside(frame.spawner!) || isAwaitedBy(owner, frame.spawner!, isInside)
}

/** Runs a wait of our own making, which the policies around it leave out of the dependency's latency. */
export const ownWait = <A, E, R>(fiber: AnyFiber, wait: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> => {
  let frame: Frame | undefined
  return bracketed(
    () => {
      frame = frameOf(fiber)
      frame.beginWait(nowOf(fiber))
      return wait
    },
    () => {
      frame?.endWait(nowOf(fiber))
      return undefined
    }
  )
}

/**
 * Goes on with `next` after a wait in a queue, unless a policy around it has changed its mind. That policy turns the
 * interruption into its own error, which the code between has no type for.
 */
export const afterQueue = <A, E, R>(fiber: AnyFiber, next: () => Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  outerFrame(fiber).withdrawal(fiber) === undefined ? next() : Effect.failCause(Cause.interrupt())

/** Even a pause of zero lets timers and I/O run. */
export const pause = (fiber: AnyFiber, millis: number): Effect.Effect<void> =>
  millis > 0 ? ownWait(fiber, Effect.sleep(Duration.millis(millis))) : Effect.yieldNow

/** Runs `self` in `frame`, and then ends the frame. `ending` takes over that last part. */
export const inFrame = <A, E, R>(
  fiber: AnyFiber,
  frame: Frame,
  self: Effect.Effect<A, E, R>,
  ending: Ending<A, E> = frame
): Effect.Effect<A, E, R> => within(fiber, withFrame(fiber.context, frame), self, ending)

const inData = <A, E, R>(self: Effect.Effect<A, E, R>, data: unknown): Effect.Effect<A, E, R> =>
  onFiber((fiber) => inFrame(fiber, Object.assign(new Frame(outerFrame(fiber)), { data }), self))

const inAttempt = <A, E, R>(
  self: Effect.Effect<A, E, R>,
  outer: Frame,
  attempt: number,
  earlierError?: unknown
): Effect.Effect<A, E, R> => {
  const frame = new Frame(outer)
  frame.attempt = attempt
  frame.earlierError = earlierError
  return onFiber((fiber) => inFrame(fiber, frame, self))
}

export const withData: typeof inData = (self, data) => (data === undefined ? self : inData(self, data))

/** Runs `self` as try number `attempt`, inside `outer`. */
export const asAttempt: typeof inAttempt = (self, outer, attempt, earlierError) =>
  outer.attempt === attempt && earlierError === undefined ? self : inAttempt(self, outer, attempt, earlierError)
