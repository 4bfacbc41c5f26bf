/** How long a call ran, outside our own waits. */
import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { AnyFiber } from "../platform/env.ts"
import { clockOf, monotonic } from "../time/time.ts"
import { Frame, inFrame, outerFrame } from "./frame.ts"

/** Hears how a call ended. A stream's `latency` is the time to its first item. */
export type OnMeasured<A, E> = (exit: Exit.Exit<A, E>, ran: number, now: number, latency: number) => void

export const ranIn = (frame: Frame, start: number, now: number): number =>
  Math.max(0, now - start - frame.waitedBy(now))

/** Runs `self` in a new frame, and tells `onEnd` how it went. */
export const measured = <A, E, R>(
  fiber: AnyFiber,
  self: Effect.Effect<A, E, R>,
  onEnd: OnMeasured<A, E>,
  frame: Frame = new Frame(outerFrame(fiber))
): Effect.Effect<A, E, R> => {
  const clock = clockOf(fiber)
  const start = monotonic(clock)
  let latency: number | undefined
  frame.stream?.atFirstItem(frame, () => (latency = ranIn(frame, start, monotonic(clock))))
  return inFrame(self, frame, (exit) => {
    const now = monotonic(clock)
    const ran = ranIn(frame, start, now)
    onEnd(exit, ran, now, latency ?? ran)
  })
}
