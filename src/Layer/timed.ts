/** Runs work under a timeout. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { noteEnding } from "../internal/call/endings.ts"
import { Frame, outerFrame, type Timeout } from "../internal/call/frame.ts"
import { ownTimeouts } from "../internal/call/outcome.ts"
import { stoppable } from "../internal/call/stoppable.ts"
import type { AnyFiber } from "../internal/platform/env.ts"
import { setCause } from "../internal/text/errorJson.ts"
import { stackless } from "../internal/text/stackless.ts"
import { setDeadline } from "../internal/time/stalls.ts"
import { nowOf } from "../internal/time/time.ts"
import type { Cancellable } from "../internal/time/timers.ts"
import { hubOf, redactAs, redacted } from "../Telemetry/hub.ts"

export type Which = "timeout" | "totalTimeout"

export interface Limit {
  readonly duration: number
  readonly cooperative: boolean
}

/** A `TimeoutError` whose cause is the error of the last try that failed, if there was one. */
export const timeoutErrorFor = (frame: Frame, now: number, message: string): Cause.TimeoutError => {
  const make = (cause: unknown): Cause.TimeoutError => {
    const error = stackless(() => new Cause.TimeoutError(message))
    if (cause !== undefined) setCause(error, cause)
    return error
  }
  const cause = frame.timeout?.repeatedError ?? frame.try.earlierError
  const error = make(cause)
  if (redacted(cause) !== cause) redactAs(error, make(redacted(cause)))
  ownTimeouts.set(error, { duration: frame.timeout?.duration ?? 0, waited: frame.waitedBy(now) })
  return error
}

export const timed = <A, E, R>(
  self: Effect.Effect<A, E, R>,
  fiber: AnyFiber,
  { cooperative, duration }: Limit,
  name: string,
  key: string | undefined,
  which: Which = "timeout"
): Effect.Effect<A, E | Cause.TimeoutError, R> => {
  if (duration === Infinity) return self
  const now = nowOf(fiber)
  const outer = outerFrame(fiber)
  const frame = new Frame(outer)
  const timeout: Timeout = { duration, cooperative, expiresAt: now + duration, repeatedError: undefined }
  frame.timeout = timeout
  let timer: Cancellable | undefined
  if (which === "timeout") {
    frame.stream?.atFirstItem(frame, () => {
      timeout.expiresAt = Infinity
      timer?.cancel()
    })
  }
  const bounded = stoppable<A, E, R, Cause.TimeoutError>(self, fiber, frame, (stop) => {
    const expire = (stalled: boolean): void => {
      const reason = timeoutErrorFor(frame, timeout.expiresAt, `Policy "${name}" timed out after ${duration} ms`)
      if (stalled) ownTimeouts.set(reason, { duration, waited: Infinity })
      hubOf(fiber)?.emit(fiber, { _tag: "TimedOut", name, key, timeoutMs: duration })
      if (which === "totalTimeout") noteEnding(outer, "ended", reason)
      stop({ reason, timeoutMs: duration, cooperative })
    }
    return (timer = setDeadline(fiber, now, timeout.expiresAt, expire))
  })
  const watcher = outer.timeoutWatcher()
  if (watcher === undefined) return bounded
  watcher.timeoutStarted(duration)
  frame.stream?.atFirstItem(frame, () => watcher.timeoutEnded(nowOf(fiber) - now))
  return Effect.onExitPrimitive(bounded, () => {
    watcher.timeoutEnded(nowOf(fiber) - now)
    return undefined
  })
}
