import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Pull from "effect/Pull"
import * as Schedule from "effect/Schedule"
import { asTry, frameOf } from "../internal/call/frame.ts"
import { Answer } from "../internal/call/predicates.ts"
import { pause } from "../internal/call/waits.ts"
import type { DurationInput } from "../internal/options/duration.ts"
import { invalid } from "../internal/options/invalid.ts"
import * as O from "../internal/options/options.ts"
import type { AnyEffect } from "../internal/platform/env.ts"
import { nowOf, wallOf } from "../internal/time/time.ts"
import { DEFAULT_NAME } from "../Layer/target.ts"
import { timed, timeoutErrorFor } from "../Layer/timed.ts"
import { type BackoffData, scheduleOrCurve, toSchedule } from "../Schedule/curves.ts"
import { hubOf } from "../Telemetry/hub.ts"
import { combinator, type PolicyFor } from "./policy.ts"

/** The options of `waitFor`. */
export interface WaitForOptions<A = unknown> {
  /** Labels events. Default: `"default"`. */
  readonly name?: string | undefined
  /** Whether a result is the one waited for. Default: any truthy result. */
  readonly until?: ((result: A) => boolean) | undefined
  /** How long to keep polling, in all. Required. */
  readonly timeout: DurationInput
  /** The pause after each poll. Default: 100 ms. */
  readonly interval?: DurationInput | undefined
  /** The pauses, in place of `interval`. Default: none. */
  readonly backoff?: Schedule.Schedule<unknown, A> | BackoffData | undefined
}

const options = O.struct({
  name: O.text,
  until: O.predicate,
  timeout: O.limit,
  interval: O.delay,
  backoff: scheduleOrCurve
})

/**
 * Runs an Effect until its result is the one waited for. An error ends the wait at once. So does a pause that would end
 * past the timeout, or the end of the Schedule, with `TimeoutError`.
 *
 * @example
 * jobStatus(id).pipe(Resilience.waitFor({ until: (job) => job.done, interval: "1s", timeout: "5 min" }))
 */
export const waitFor: {
  <OnA = unknown>(options: WaitForOptions<OnA>): PolicyFor<Cause.TimeoutError, never, OnA>
  <A, E, R>(
    self: Effect.Effect<A, E, R>,
    options: WaitForOptions<NoInfer<A>>
  ): Effect.Effect<A, E | Cause.TimeoutError, R>
} = combinator((input: unknown) => {
  const { backoff, interval, name = DEFAULT_NAME, timeout, until = Boolean } = options.read(input, "waitFor")
  const duration = O.required(timeout, "waitFor.timeout", 'how long to keep polling, or "Infinity"')
  if (interval !== undefined && backoff !== undefined)
    throw invalid("waitFor.interval", interval, "either interval or backoff, not both")
  const schedule = toSchedule(backoff ?? { type: "constant", delay: interval ?? 100 })

  const polling = (self: AnyEffect, key: string | undefined): AnyEffect =>
    Effect.flatMap(Schedule.toStep(schedule), (step) =>
      Effect.withFiber((fiber) => {
        const giveUp = (attempts: number, reason: "exhausted" | "deadline"): AnyEffect => {
          hubOf(fiber)?.emit(fiber, { _tag: "RetryGaveUp", name, key, attempts, reason })
          return Effect.fail(
            timeoutErrorFor(frameOf(fiber), nowOf(fiber), `Policy "${name}" gave up waiting after ${attempts} polls`)
          )
        }
        const poll = (attempt: number): AnyEffect =>
          Effect.flatMap(asTry(self, frameOf(fiber), { number: attempt }), (result) => {
            if (new Answer(until, result).now("waitFor.until")) return Effect.succeed(result)
            return Pull.matchEffect(step(wallOf(fiber), result), {
              onDone: () => giveUp(attempt, "exhausted"),
              onFailure: Effect.failCause,
              onSuccess: ([, delay]) => {
                const delayMs = Duration.toMillis(delay)
                if (nowOf(fiber) + delayMs >= frameOf(fiber).deadline) return giveUp(attempt, "deadline")
                hubOf(fiber)?.emit(fiber, { _tag: "PollScheduled", name, key, attempt, delayMs })
                return Effect.flatMap(pause(fiber, delayMs), () => poll(attempt + 1))
              }
            })
          })
        return poll(1)
      })
    )
  return (self, { key }) =>
    Effect.withFiber((fiber) => timed(polling(self, key), fiber, { duration, cooperative: false }, name, key))
})
