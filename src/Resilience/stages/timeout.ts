import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { DurationInput } from "../../internal/duration.ts"
import type { AnyFiber } from "../../internal/env.ts"
import { Frame, frameOf, stoppable } from "../../internal/frame.ts"
import * as O from "../../internal/options.ts"
import { timeoutFrames } from "../../internal/outcome.ts"
import { stackless } from "../../internal/stackless.ts"
import { nowOf } from "../../internal/time.ts"
import { setTimer } from "../../internal/timers.ts"
import { DEFAULT_NAME } from "../../Layer/target.ts"
import { hubOf } from "../../Telemetry/hub.ts"
import { combinator, type Policy } from "../policy.ts"

/** The long form of a timeout. */
export interface TimeoutOptions {
  readonly duration: DurationInput
  /** In the Promise client, waits for the function to settle once its signal is aborted, and only then rejects. */
  readonly cooperative?: boolean | undefined
}

const fields = { duration: O.limit, cooperative: O.boolean }

const isLongForm = (value: unknown): boolean =>
  O.isRecord(value) && ("duration" in value || "cooperative" in value || "name" in value)

export const timeoutKind = O.either(isLongForm, O.struct(fields), O.limit)

export interface Limit {
  readonly duration: number
  readonly cooperative: boolean
}

export const limitOf = (given: number | O.Given<typeof fields>, path: string): Limit =>
  typeof given === "number"
    ? { duration: given, cooperative: false }
    : {
        duration: O.required(given.duration, O.at(path, "duration"), "how long the call may take"),
        cooperative: given.cooperative ?? false
      }

export const timed = <A, E, R>(
  self: Effect.Effect<A, E, R>,
  fiber: AnyFiber,
  { cooperative, duration }: Limit,
  name: string,
  key: string | undefined
): Effect.Effect<A, E | Cause.TimeoutError, R> => {
  if (duration === Infinity) return self
  const now = nowOf(fiber)
  const frame = new Frame(frameOf(fiber))
  frame.timeout = duration
  frame.cooperative = cooperative
  frame.deadline = Math.min(frame.deadline, now + duration)
  return stoppable<A, E, R, Cause.TimeoutError>(fiber, self, frame, (cut) =>
    setTimer(fiber, now, now + duration, () => {
      const error = stackless(() => new Cause.TimeoutError(`Policy "${name}" timed out after ${duration} ms`))
      timeoutFrames.set(error, frame)
      hubOf(fiber)?.emit(fiber, { _tag: "TimedOut", name, key, timeoutMs: duration })
      cut(error)
    })
  )
}

type TimeoutInput = DurationInput | (TimeoutOptions & { readonly name?: string | undefined })

const named = O.either(isLongForm, O.struct({ name: O.text, ...fields }), O.limit)

/**
 * Interrupts the call after a duration, and fails with `TimeoutError` once its finalizers have run. The policies inside
 * see the deadline, and start no wait that would end past it.
 *
 * @example
 * fetchUser(id).pipe(Resilience.timeout("2s"))
 */
export const timeout: {
  (duration: TimeoutInput): Policy<Cause.TimeoutError>
  <A, E, R>(self: Effect.Effect<A, E, R>, duration: TimeoutInput): Effect.Effect<A, E | Cause.TimeoutError, R>
} = combinator((input: unknown) => {
  const given = named.read(input, "timeout")
  const limit = limitOf(given, "timeout")
  const name = (typeof given === "number" ? undefined : given.name) ?? DEFAULT_NAME
  return (self, call) => Effect.withFiber((fiber) => timed(self, fiber, limit, name, call.key))
})
