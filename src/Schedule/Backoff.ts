import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import * as Schedule from "effect/Schedule"
import { DEFAULT_MAX_RETRY_AFTER, type DurationInput, retryAfterOf } from "../internal/options/duration.ts"
import * as O from "../internal/options/options.ts"
import { nowOf } from "../internal/time/time.ts"
import {
  type Backoff,
  type BackoffData,
  type ConstantOptions,
  curve,
  type ExponentialOptions,
  type FibonacciOptions,
  fromCurve,
  fromRuns,
  type LinearOptions,
  retries,
  type RetriesOptions
} from "./curves.ts"

export type { Backoff }

const make = (type: BackoffData["type"], options: object | undefined): Backoff =>
  fromCurve(curve.read({ ...options, type }, "backoff"))

/**
 * Waits `base`, then `factor` times longer each time.
 *
 * @example
 * Effect.retry(program, Backoff.exponential({ base: "200ms", cap: "5s", jitter: "full", retries: 5 }))
 */
export const exponential = (options: ExponentialOptions): Backoff => make("exponential", options)

/** Waits `base`, then `step` longer each time. */
export const linear = (options: LinearOptions): Backoff => make("linear", options)

/** Waits 1, 1, 2, 3, 5 ... times `base`. */
export const fibonacci = (options: FibonacciOptions): Backoff => make("fibonacci", options)

/** Waits `delay` every time. */
export const constant = (options: ConstantOptions): Backoff => make("constant", options)

/** Does not wait. */
export const immediate = (options?: RetriesOptions): Backoff => make("immediate", options)

/** Waits each of `delays` in turn, then ends. */
export const fromDelays = (delays: ReadonlyArray<DurationInput>): Backoff => make("delays", { delays })

const retriesOnly = O.struct({ retries })

/** Asks `delay` how long to wait after each failed attempt, counted from 1. Returning undefined ends the backoff. */
export const fromFunction = <E = unknown>(
  delay: (attempt: number, error: E) => DurationInput | undefined,
  options: RetriesOptions = {}
): Backoff<E> => {
  O.callback().read(delay, "backoff")
  return fromRuns(
    () => (n, error: E) => {
      const chosen = delay(n + 1, error)
      return chosen === undefined ? undefined : O.delay.read(chosen, "the result of Backoff.fromFunction")
    },
    retriesOnly.read(options, "backoff").retries
  )
}

/** Replaces each delay of `self`, or ends it where the replacement is undefined. */
const adjust = <Out, In, E, R>(
  self: Schedule.Schedule<Out, In, E, R>,
  start: () => (delay: number, input: In, now: number) => number | undefined
): Schedule.Schedule<Out, In, E, R> =>
  Schedule.fromStep(
    Effect.map(Schedule.toStep(self), (step) => {
      const replace = start()
      return (wall: number, input: In) =>
        Effect.flatMap(step(wall, input), ([output, delay]) =>
          Effect.withFiber((fiber): Effect.Effect<[Out, Duration.Duration], Cause.Done<Out>> => {
            const millis = replace(Duration.toMillis(delay), input, nowOf(fiber))
            return millis === undefined ? Cause.done(output) : Effect.succeed([output, Duration.millis(millis)])
          })
        )
    })
  ) as Schedule.Schedule<Out, In, E, R>

type Adjuster = <Out, In, E, R>(self: Schedule.Schedule<Out, In, E, R>) => Schedule.Schedule<Out, In, E, R>

interface RetryAfterOptions {
  /** A longer hint ends the schedule. Default: 1 minute. */
  readonly maxRetryAfter?: DurationInput | undefined
}

const retryAfterOptions = O.struct({ maxRetryAfter: O.wait })

/** Makes any Schedule wait at least as long as the error's `retryAfterMs` or `retryAfter` asks. */
export const respectRetryAfter: {
  (options?: RetryAfterOptions): Adjuster
  <Out, In, E, R>(self: Schedule.Schedule<Out, In, E, R>, options?: RetryAfterOptions): Schedule.Schedule<Out, In, E, R>
} = dual(
  (args) => Schedule.isSchedule(args[0]),
  <Out, In, E, R>(self: Schedule.Schedule<Out, In, E, R>, options: RetryAfterOptions = {}) => {
    const longest = retryAfterOptions.read(options, "respectRetryAfter").maxRetryAfter ?? DEFAULT_MAX_RETRY_AFTER
    return adjust(self, () => (delay, error) => {
      const hint = retryAfterOf(error) ?? 0
      return hint > longest ? undefined : Math.max(delay, hint)
    })
  }
)

/** Makes any Schedule give up before a wait would end more than `total` after its first step. */
export const within: {
  (total: DurationInput): Adjuster
  <Out, In, E, R>(self: Schedule.Schedule<Out, In, E, R>, total: DurationInput): Schedule.Schedule<Out, In, E, R>
} = dual(2, <Out, In, E, R>(self: Schedule.Schedule<Out, In, E, R>, total: DurationInput) => {
  const millis = O.wait.read(total, "within")
  return adjust(self, () => {
    let end: number | undefined
    return (delay, _, now) => (now + delay > (end ??= now + millis) ? undefined : delay)
  })
})
