/** How long a call ran, outside our own waits. */
import type * as Clock from "effect/Clock"
import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { AnyFiber, Ending } from "../platform/env.ts"
import { Frame, inFrame, outerFrame } from "./frame.ts"
import { clockOf, monotonic } from "../time/time.ts"

/** Hears how a call ended. A stream's `latency` is the time to its first item. */
export type Measure<A, E> = (exit: Exit.Exit<A, E>, ran: number, now: number, latency: number) => void

export const ranIn = (frame: Frame, start: number, now: number): number =>
  Math.max(0, now - start - frame.waitedBy(now))

class Stopwatch<A, E> implements Ending<A, E> {
  private readonly frame: Frame
  private readonly measure: Measure<A, E>
  private readonly clock: Clock.Clock
  private readonly start: number
  private latency: number | undefined = undefined

  constructor(frame: Frame, clock: Clock.Clock, measure: Measure<A, E>) {
    this.frame = frame
    this.measure = measure
    this.clock = clock
    this.start = monotonic(clock)
    if (frame.stream !== undefined) this.timeFirstItem()
  }

  end(exit: Exit.Exit<A, E>): void {
    this.frame.end()
    const now = monotonic(this.clock)
    const ran = ranIn(this.frame, this.start, now)
    this.measure(exit, ran, now, this.latency ?? ran)
  }

  private timeFirstItem(): void {
    this.frame.atFirstItem(() => (this.latency = ranIn(this.frame, this.start, monotonic(this.clock))))
  }
}

/** Runs `self` in a new frame, and tells `end` of it. */
export const measured = <A, E, R>(
  fiber: AnyFiber,
  self: Effect.Effect<A, E, R>,
  end: Measure<A, E>,
  frame: Frame = new Frame(outerFrame(fiber))
): Effect.Effect<A, E, R> => inFrame(fiber, frame, self, new Stopwatch(frame, clockOf(fiber), end))
