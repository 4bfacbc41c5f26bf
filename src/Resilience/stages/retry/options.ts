import * as Effect from "effect/Effect"
import type * as Schedule from "effect/Schedule"
import type { DurationInput } from "../../../internal/options/duration.ts"
import * as O from "../../../internal/options/options.ts"
import { type BackoffData, retries, scheduleOrCurve } from "../../../Schedule/curves.ts"
import type { CallContext } from "../../callContext.ts"
import { budget, type BudgetInput } from "../budget/index.ts"

/** What `beforeRetry` is given. */
export interface RetryContext<Outcome = unknown> extends CallContext {
  /** The error, or the result that `whenResult` chose. */
  readonly error: Outcome
  /** The try that failed, from 1. */
  readonly attempt: number
}

/** What a retry's `when` and `whenResult` give. A promise or an Effect is awaited. */
export type Decision = boolean | PromiseLike<boolean> | Effect.Effect<boolean, unknown>

/** The options of `Resilience.retry`. */
export interface RetryOptions<A = unknown, E = unknown> {
  /** Chooses the errors to retry. By default all are, except an open circuit, a full bulkhead and a throttle. */
  readonly when?: ((error: E) => Decision) | undefined
  /** Chooses results to retry, such as a 503 response. By default none is. */
  readonly whenResult?: ((result: A) => Decision) | undefined
  /** Labels events, and picks the budget. Default: `"default"`. */
  readonly name?: string | undefined
  /** The tries after the first. Default: 3, unless `backoff` is a Schedule or a list, which then decides. */
  readonly retries?: number | undefined
  /** Its input is the error, or the result that `whenResult` chose. Default: 100 ms, doubling, with full jitter. */
  readonly backoff?: Schedule.Schedule<unknown, E> | BackoffData | undefined
  /** Chooses errors not to retry. Default: none. */
  readonly unless?: ((error: E) => boolean) | undefined
  /** How long an error or a result asks to wait. Default: its `retryAfterMs` or `retryAfter`. */
  readonly retryAfter?: ((outcome: A | E) => DurationInput | undefined) | undefined
  /** Gives up if asked to wait longer. Default: 1 minute. */
  readonly maxRetryAfter?: DurationInput | undefined
  /** Awaited after the backoff and before each retry, such as to refresh a token. If it fails, so does the call. Default: none. */
  readonly beforeRetry?: ((context: RetryContext<A | E>) => unknown) | undefined
  /** Does not retry a failure on which a retry inside this try has already given up. Default: false. */
  readonly skipExhausted?: boolean | undefined
  /** Limits retries to a share of the first tries. `true` is 10%, plus 100 in 10 s. Default: no budget; the HTTP clients have one for each origin. */
  readonly budget?: BudgetInput | undefined
  /** Fails with a `RetryError` that holds every attempt's error, in place of the last. Default: false. */
  readonly collectErrors?: boolean | undefined
}

export const retryFields = {
  when: O.callback<(error: unknown) => unknown>(),
  whenResult: O.callback<(result: unknown) => unknown>(),
  retries,
  backoff: scheduleOrCurve,
  unless: O.predicate,
  retryAfter: O.callback<(outcome: unknown) => unknown>(),
  maxRetryAfter: O.wait,
  beforeRetry: O.callback<(context: RetryContext) => unknown>(),
  skipExhausted: O.boolean,
  budget,
  collectErrors: O.boolean
}

export type RetrySettings = O.Given<typeof retryFields>
