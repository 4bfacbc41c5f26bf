/**
 * The policies around a call form a chain of frames in the fiber's context. The chain carries facts inward, such as the
 * deadline and the attempt number. It carries outward the time spent in our own waits.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import { type Priority, rankOf } from "../options/priority.ts"
import { type AnyFiber, type Env, provideUntilExit } from "../platform/env.ts"
import { interrupt } from "../platform/fibers.ts"
import type { Cancellable } from "../time/timers.ts"

/** What the caller gave. */
export interface Caller {
  /** The signal of the Promise client's caller. */
  readonly signal?: AbortSignal | undefined
  /** In a shared run, the signal of the caller who started it. It does not stop the run, but the function may know it. */
  readonly starter?: AbortSignal | undefined
  /** The call's `data` option. */
  readonly data?: unknown
  /** Set inside a server's request: the priority of a call that gives none. */
  readonly priority?: Priority | undefined
}

/** Which try of the call is running. */
export interface Try {
  readonly number: number
  /** The cause of this try's timeout: the latest error that was no timeout. */
  readonly earlierError?: unknown
  /** The cause of a rejection of this try: the latest error or bad result that was no rejection. */
  readonly lastFailure?: unknown
  /** Which of the call's `keys` it goes to. */
  readonly picked?: { readonly key: string; readonly index: number } | undefined
}

/** A timeout that has started. */
export interface Timeout {
  readonly duration: number
  /** Whether a function gets time to settle once the timeout has fired. */
  readonly cooperative: boolean
  /** In monotonic milliseconds. A stream's first item sets it to Infinity. */
  expiresAt: number
  /** The error that a retry or a hedge inside the timeout is repeating after. */
  repeatedError: unknown
}

/** Why a policy or the caller has stopped the code inside a frame. */
export interface Stop {
  readonly reason: unknown
  /** The timeout's length, if the reason is a timeout. */
  readonly timeoutMs?: number | undefined
  readonly cooperative?: boolean | undefined
}

/** A stream's call, as the policies around its tries see it. */
export interface Streaming {
  /** Whether the reader has had an item. */
  readonly hasItems: boolean
  /** Whether a new try can go on from the reader's last item. */
  readonly resumes: boolean
  /** Called when the whole call is over. */
  readonly onEnd: Array<() => void>
  /** How long the try that has just failed went on after its first item. It says so once, and then gives 0. */
  takeRunMs(): number
  /** Calls `listener` when a try inside `frame` gives its first item. */
  atFirstItem(frame: Frame, listener: () => void): void
}

/** Hears of the timeouts directly inside a frame. */
export interface TimeoutWatcher {
  timeoutStarted(duration: number): void
  timeoutEnded(ran: number): void
}

const noCaller: Caller = {}
export const firstTry: Try = { number: 1 }

/** One policy's part in one call. */
export class Frame {
  parent: Frame | undefined
  // These three are inherited from the parent.
  caller: Caller
  try: Try
  /** Set between the start of a stream's call and its source. */
  stream: Streaming | undefined
  /** Set in a timeout's own frame. */
  timeout: Timeout | undefined = undefined
  stopped: Stop | undefined = undefined
  /** Set if the code inside runs in a child fiber: the fiber that started the child, and waits for it. */
  spawner: AnyFiber | undefined = undefined
  /** Set once the policy is done with the call. Fibers and finalizers that still have the frame then ignore it. */
  ended = false
  private waits: { open: number; since: number; total: number } | undefined = undefined
  private hasHardStop = false
  private onHardStop: Set<() => void> | undefined = undefined

  constructor(parent: Frame | undefined) {
    this.parent = parent
    this.caller = parent?.caller ?? noCaller
    this.try = parent?.try ?? firstTry
    this.stream = parent?.stream
  }

  /** The earliest deadline of the timeouts that are still running. */
  get deadline(): number {
    return Math.min(this.ended ? Infinity : (this.timeout?.expiresAt ?? Infinity), this.parent?.deadline ?? Infinity)
  }

  /** Interrupts `inside`, the fiber that runs the code in this frame. */
  stop(inside: AnyFiber | undefined, stop: Stop): void {
    this.stopped ??= stop
    this.hasHardStop ||= stop.cooperative !== true
    interrupt(inside)
    if (this.hasHardStop) this.onHardStop?.forEach((callback) => callback())
  }

  /** Whether this frame, or one further out, has had a stop that is not cooperative. */
  get isStoppedHard(): boolean {
    return (this.hasHardStop && !this.ended) || this.parent?.isStoppedHard === true
  }

  /** Calls `callback` if this frame, or one further out, gets a stop that is not cooperative. */
  watchForHardStop(callback: () => void): Cancellable {
    const callbacks = (this.onHardStop ??= new Set()).add(callback)
    const outer = this.parent?.watchForHardStop(callback)
    return { cancel: () => (callbacks.delete(callback), outer?.cancel()) }
  }

  end(): void {
    this.ended = true
    this.spawner = undefined
    // A worker that forks its own successor would otherwise build a chain without end.
    while (this.parent?.ended === true) this.parent = this.parent.parent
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

  get isWaiting(): boolean {
    return (this.waits?.open ?? 0) > 0
  }

  /** The milliseconds that the code inside has spent in our own queues and backoffs. */
  waitedBy(now: number): number {
    const { waits } = this
    return waits === undefined ? 0 : waits.total + (waits.open > 0 ? now - waits.since : 0)
  }

  /** Asked when `waiter`, a call inside, has come out of one of our queues. Gives an error if the call must not start. */
  withdrawal(waiter: AnyFiber): Error | undefined {
    return this.parent?.withdrawal(waiter)
  }

  /** Who wants to hear of a timeout that starts in this frame. Nobody hears of a timeout inside another timeout. */
  timeoutWatcher(): TimeoutWatcher | undefined {
    return this.ended || this.timeout !== undefined ? undefined : this.parent?.timeoutWatcher()
  }

  /** Tells the enclosing timeouts which error a retry or a hedge is repeating after; undefined once that is over. */
  noteRepeated(error: unknown): void {
    if (this.timeout !== undefined) this.timeout.repeatedError = error
    this.parent?.noteRepeated(error)
  }
}

const root = new Frame(undefined)

const CurrentFrame = Context.Reference<Frame>("effect-resilience/Frame", { defaultValue: () => root })

export const frameOf = (env: Env): Frame => env.getRef(CurrentFrame)

/** The caller's signal. Inside a shared run, that of the caller who started it. */
export const signalOf = (env: Env): AbortSignal | undefined => frameOf(env).caller.signal ?? frameOf(env).caller.starter

export const withFrame = (context: Context.Context<never>, frame: Frame = root): Context.Context<never> =>
  Context.addUnsafe(context, CurrentFrame.key, frame)

/** The innermost frame, from `frame` outward, that is stopping the call. */
export const stoppedBy = (frame: Frame | undefined): Frame | undefined => {
  let current = frame
  while (current !== undefined && (current.stopped === undefined || current.ended)) current = current.parent
  return current
}

/** Why the code in `env` is being stopped, if it is. */
export const stopOf = (env: Env): Stop | undefined => stoppedBy(frameOf(env))?.stopped

/**
 * The parent frame for a policy that starts now. A policy that starts inside a stopped call is cleaning up after that
 * call. It belongs outside the frame that stopped the call, or the deadline that has passed would deny it every retry
 * and queue.
 */
export const outerFrame = (env: Env): Frame => {
  let frame = frameOf(env)
  for (let stopper = stoppedBy(frame); stopper !== undefined; stopper = stoppedBy(frame)) frame = stopper.parent ?? root
  return frame
}

/** Runs `self` in `frame`. Then it ends the frame, and calls `onEnd`. */
export const inFrame = <A, E, R>(
  self: Effect.Effect<A, E, R>,
  frame: Frame,
  onEnd?: (exit: Exit.Exit<A, E>) => void
): Effect.Effect<A, E, R> =>
  provideUntilExit(self, CurrentFrame, frame, (exit) => {
    frame.end()
    onEnd?.(exit)
  })

/** Runs `self` with the call's `data` option. Inside a request, the call's priority takes the place of the request's. */
export const withCaller = <A, E, R>(
  self: Effect.Effect<A, E, R>,
  { data, priority }: Pick<Caller, "data" | "priority">
): Effect.Effect<A, E, R> =>
  data === undefined && priority === undefined
    ? self
    : Effect.withFiber((fiber) => {
        const frame = new Frame(outerFrame(fiber))
        const { caller } = frame
        frame.caller = {
          ...caller,
          ...(data !== undefined && { data }),
          priority: caller.priority && (priority ?? caller.priority)
        }
        return inFrame(self, frame)
      })

/** The rank of a call's own priority, or else of its request's. */
export const rankIn = (own: Priority | undefined, env: Env): number => rankOf(own ?? frameOf(env).caller.priority)

/** Runs `self` as the given try, inside `outer`. */
export const asTry = <A, E, R>(self: Effect.Effect<A, E, R>, outer: Frame, own: Try): Effect.Effect<A, E, R> =>
  own.number === outer.try.number && (own.earlierError ?? own.lastFailure) === undefined
    ? self
    : inFrame(
        self,
        Object.assign(new Frame(outer), {
          try: { ...own, lastFailure: own.lastFailure ?? outer.try.lastFailure, picked: outer.try.picked }
        })
      )

/** The length of the shortest timeout around `frame`. */
export const shortestTimeout = (frame: Frame | undefined): number => {
  if (frame === undefined) return Infinity
  const { ended, parent, timeout } = frame
  const isRunning = !ended && timeout !== undefined && timeout.expiresAt < Infinity
  return Math.min(isRunning ? timeout.duration : Infinity, shortestTimeout(parent))
}
