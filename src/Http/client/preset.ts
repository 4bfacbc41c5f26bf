import { DEFAULT_MAX_RETRY_AFTER } from "../../internal/duration.ts"
import { invalid } from "../../internal/invalid.ts"
import * as O from "../../internal/options.ts"
import { isRejection, isTimeout } from "../../internal/outcome.ts"
import { mergeSpecs, type ReadSpec, specFields } from "../../Resilience/spec/options.ts"
import type { Spec } from "../../Resilience/spec/types.ts"
import { isFinalRejection } from "../../Resilience/stages/retry/rules.ts"
import { limitOf } from "../../Resilience/stages/timeout.ts"
import { isNetworkError, isTransientStatus } from "./rules.ts"

/** Changes to an HTTP preset. A stage's options are laid over the preset's, and `false` removes the stage. */
export interface HttpSpec<Response> extends Omit<Spec<Response>, "cache" | "singleFlight" | "lock"> {
  /** Gives each request that is not idempotent an `Idempotency-Key`, so that it is repeated. The server must honour it. */
  readonly idempotencyKey?: boolean | undefined
  /** Makes a 429 pause the origin's rate limiter for all callers, for its `Retry-After` or else a second. */
  readonly pauseOn429?: boolean | undefined
}

const { cache: _cache, lock: _lock, singleFlight: _singleFlight, ...stages } = specFields
const httpSpec = O.struct({ ...stages, idempotencyKey: O.boolean, pauseOn429: O.boolean })

export interface Reading {
  /** The status of a response, or of the response inside an error. */
  status(outcome: unknown): number | undefined
  retryAfter(outcome: unknown): number | undefined
}

export interface HttpSettings {
  readonly spec: ReadSpec
  readonly idempotencyKey: boolean
  readonly pauseOn429: boolean
  readonly totalTimeout: number
  readonly maxRetryAfter: number
}

const TOTAL_MS = 30_000
const EACH_MS = 10_000

/** `endpoints` is how many there are to hedge across, if this is the hedging preset. */
export const settingsOf = (input: unknown, reading: Reading, endpoints: number | undefined): HttpSettings => {
  const { idempotencyKey = false, pauseOn429 = false, ...given } = httpSpec.read(input ?? {}, "")
  if (pauseOn429 && given.rateLimit === false) throw invalid("pauseOn429", true, "a rateLimit stage to pause")

  const judge = (
    matches: (status: number) => boolean,
    otherwise: (error: unknown) => boolean
  ): Record<"when" | "whenResult", (outcome: unknown) => boolean> => ({
    whenResult: (result) => matches(reading.status(result) ?? 0),
    when: (error) => {
      const status = reading.status(error)
      return status === undefined ? otherwise(error) : matches(status)
    }
  })
  const isUnreachable = (error: unknown): boolean => isTimeout(error) || isNetworkError(error)
  const repeat = {
    ...judge(isTransientStatus, (error) => (isRejection(error) ? !isFinalRejection(error) : isUnreachable(error))),
    retryAfter: (outcome: unknown) => reading.retryAfter(outcome),
    budget: { perKey: true }
  }
  const isAdaptive = O.isRecord(given.bulkhead) && given.bulkhead.concurrency === "adaptive"
  const total = (O.isRecord(given.totalTimeout) ? given.totalTimeout.duration : given.totalTimeout) || TOTAL_MS

  const preset: ReadSpec = {
    name: "http",
    totalTimeout: TOTAL_MS,
    timeout: Math.min(EACH_MS, total),
    circuitBreaker: judge((status) => status !== 429 && isTransientStatus(status), isUnreachable),
    bulkhead: {
      ...judge((status) => status === 429 || status === 503 || status === 504, isTimeout),
      ...(!isAdaptive && { concurrency: 256, queue: 4096 })
    },
    ...((endpoints === undefined || given.retry) && {
      retry: { ...repeat, retries: 3, backoff: { type: "exponential", base: 200, jitter: "full" } }
    }),
    ...((endpoints !== undefined || given.hedge) && {
      hedge: { ...repeat, delay: "p95", initialDelay: 1000, hedges: Math.min(100, Math.max(1, (endpoints ?? 0) - 1)) }
    }),
    ...(given.throttle && { throttle: judge((status) => status === 429 || status === 503, isUnreachable) }),
    ...(pauseOn429 && !given.rateLimit && { rateLimit: { limit: Number.MAX_SAFE_INTEGER, per: 1000, maxWait: 60_000 } })
  }
  const spec = mergeSpecs(preset, given)
  return {
    spec,
    idempotencyKey,
    pauseOn429,
    totalTimeout: spec.totalTimeout ? limitOf(spec.totalTimeout, "totalTimeout").duration : Infinity,
    maxRetryAfter: (typeof spec.retry === "object" ? spec.retry.maxRetryAfter : undefined) ?? DEFAULT_MAX_RETRY_AFTER
  }
}
