import { DEFAULT_MAX_RETRY_AFTER, toMillis } from "../../internal/options/duration.ts"
import { invalid } from "../../internal/options/invalid.ts"
import * as O from "../../internal/options/options.ts"
import { isRejection, isTimeout } from "../../internal/call/outcome.ts"
import type { RefusalRules } from "../../Layer/CircuitBreaker/refusals.ts"
import type { TryContext } from "../../Resilience/client/attempt.ts"
import { httpFields, type HttpOptions } from "../../Resilience/spec/httpOptions.ts"
import { callFields, mergeSpecs, type ReadSpec, specFields } from "../../Resilience/spec/options.ts"
import type { CallOptions, Spec } from "../../Resilience/spec/types.ts"
import { isFinalRejection } from "../../Resilience/stages/retry/rules.ts"
import { limitOf } from "../../Resilience/stages/timeout.ts"
import { chooserOf } from "./propagate.ts"
import { isTransientStatus } from "./rules.ts"
import { isNetworkError } from "./transportErrors.ts"

/** Changes to an HTTP preset. A stage's options are laid over the preset's, and `false` removes the stage. */
export interface HttpSpec<Response> extends Omit<Spec<Response>, "cache" | "singleFlight" | "lock">, HttpOptions {
  /** The time for all tries, the waits between them and the body. Default: 30 s, and none with `streaming`. */
  readonly totalTimeout?: Spec<Response>["totalTimeout"]
  /** The time for each try, until the response's headers. Default: 10 s. */
  readonly timeout?: Spec<Response>["timeout"]
  /**
   * Repeats what is safe to repeat. `whenResult` is given the response, and `when` a network error. Default: 3 retries from
   * 200 ms, within a budget, after a network error, a timeout, 408, 429 or most 5xx; off when hedging across endpoints.
   */
  readonly retry?: Spec<Response>["retry"]
  /** A breaker for each origin. Default: on, counting network errors, timeouts, 408 and most 5xx. */
  readonly circuitBreaker?: Spec<Response>["circuitBreaker"]
  /** Limits the requests under way to each origin. Default: 256, with a queue of 4,096. */
  readonly bulkhead?: Spec<Response>["bulkhead"]
}

/** What `intercept` is told of its try. `Send` sends a request once, with no policy. */
export interface InterceptContext<Send> extends Pick<TryContext, "attempt" | "timeLeftMs" | "reportCost"> {
  /** Sends a request once, with no policy. */
  readonly send: Send
}

type Intercept = (request: unknown, context: InterceptContext<unknown>) => unknown

export const interceptContext = <Send>(send: Send, context: TryContext): InterceptContext<Send> => ({
  send,
  attempt: context.attempt,
  reportCost: context.reportCost,
  get timeLeftMs(): number {
    return context.timeLeftMs
  }
})

const { cache: _cache, lock: _lock, singleFlight: _singleFlight, ...stages } = specFields
const httpSpec = O.struct({ ...stages, ...httpFields, intercept: O.callback<Intercept>() })

/** The options of one request. */
export interface RequestOptions extends Omit<CallOptions, "cacheKey" | "keys" | "lockKey" | "refresh"> {
  /** Whether it is safe to send twice, whatever its method. Default: as the spec says. */
  readonly idempotent?: boolean | undefined
}

const { cacheKey: _cacheKey, keys: _keys, lockKey: _lockKey, refresh: _refresh, ...requestFields } = callFields
export const requestOptions = O.struct({ ...requestFields, idempotent: O.boolean })
export type ReadOptions = ReturnType<typeof requestOptions.read>

export interface Reading {
  /** The status of a response, or of the response inside an error. */
  status(outcome: unknown): number | undefined
  retryAfter(outcome: unknown): number | undefined
  /** Whether it says "do not retry". */
  isMarked(outcome: unknown): boolean
  /** Whether it says only that the little time which the try was given has run out. */
  isHurried(outcome: unknown): boolean
  /** Whether it says that an earlier try of the same request is still running. */
  isOvertaking(outcome: unknown): boolean
}

export interface HttpSettings {
  readonly spec: ReadSpec
  readonly idempotent: boolean | undefined
  readonly followQuota: boolean
  readonly intercept: Intercept | undefined
  readonly propagatesTo: ((url: URL) => boolean) | undefined
  readonly idempotencyKey: boolean
  readonly pauseOn429: boolean
  readonly repeatOn: ReadonlyArray<number>
  /** The wait that an outcome asks for, by the user's `retryAfter` or else by its headers. */
  readonly retryAfter: (outcome: unknown) => number | undefined
  readonly timeout: number
  readonly totalTimeout: number
  readonly maxRetryAfter: number
  /** Undefined unless it is streaming. */
  readonly idleTimeout: number | undefined
}

const TOTAL_MS = 30_000
const EACH_MS = 10_000
const IDLE_MS = 60_000
/** A service that says "do not retry" may be waiting for one further on to recover. The breaker gives it this long. */
const MARKED_WAIT_MS = 4000
const PAUSE_WAIT_MS = 60_000
/** A reset that is further off may be a mistake, and is looked at again after this long. */
export const LONGEST_QUOTA_PAUSE_MS = 3_600_000

export const limitsIn = (
  spec: ReadSpec
): Pick<HttpSettings, "spec" | "timeout" | "totalTimeout" | "maxRetryAfter"> => ({
  spec,
  timeout: spec.timeout ? limitOf(spec.timeout, "timeout").duration : Infinity,
  totalTimeout: spec.totalTimeout ? limitOf(spec.totalTimeout, "totalTimeout").duration : Infinity,
  maxRetryAfter: (typeof spec.retry === "object" ? spec.retry.maxRetryAfter : undefined) ?? DEFAULT_MAX_RETRY_AFTER
})

/** `endpoints` is how many there are to hedge across, if this is the hedging preset. */
export const settingsOf = (input: unknown, reading: Reading, endpoints: number | undefined): HttpSettings => {
  const written = httpSpec.read(input ?? {}, "")
  const {
    idempotent,
    followQuota = false,
    intercept,
    propagate: listed,
    idempotencyKey = false,
    pauseOn429 = false,
    repeatOn = [],
    streaming = false,
    idleTimeout,
    ...given
  } = written
  if (idleTimeout !== undefined && !streaming)
    throw invalid("idleTimeout", idleTimeout, "streaming: true to go with it")
  const pauses = pauseOn429 || followQuota
  if (pauses && given.rateLimit === false)
    throw invalid(pauseOn429 ? "pauseOn429" : "followQuota", true, "a rateLimit stage to pause")
  if (given.balance === true && endpoints === undefined)
    throw invalid("balance", true, "endpoints to choose from, as hedgedFetch and hedgedClient have")

  const judge = (
    matches: (status: number, outcome: unknown) => boolean,
    otherwise: (error: unknown) => boolean
  ): Record<"when" | "whenResult", (outcome: unknown) => boolean> => ({
    whenResult: (result) => matches(reading.status(result) ?? 0, result),
    when: (error) => {
      const status = reading.status(error)
      return status === undefined ? otherwise(error) : matches(status, error)
    }
  })
  const isUnreachable = (error: unknown): boolean => isTimeout(error) || isNetworkError(error)
  const repeat = {
    ...judge(
      (status, outcome) => isTransientStatus(status) || repeatOn.includes(status) || reading.isOvertaking(outcome),
      (error) => (isRejection(error) ? !isFinalRejection(error) : isUnreachable(error))
    ),
    budget: { perKey: true }
  }
  const { concurrency, queue } = O.isRecord(given.bulkhead) ? given.bulkhead : ({} as Record<string, unknown>)
  const isAdaptive = concurrency === "adaptive"
  const isEndless = streaming ? !given.totalTimeout : given.totalTimeout === false
  const total = (O.isRecord(given.totalTimeout) ? given.totalTimeout.duration : given.totalTimeout) || TOTAL_MS
  const maxWait = followQuota && !isEndless ? LONGEST_QUOTA_PAUSE_MS : PAUSE_WAIT_MS

  const preset: ReadSpec = {
    name: "http",
    totalTimeout: !streaming && TOTAL_MS,
    timeout: Math.min(EACH_MS, total),
    circuitBreaker: judge(
      (status, outcome) => status !== 429 && isTransientStatus(status) && !reading.isHurried(outcome),
      isUnreachable
    ),
    bulkhead: {
      ...judge((status) => status === 429 || status === 503 || status === 504, isTimeout),
      ...(!isAdaptive && { concurrency: 256, queue: 4096 }),
      ...(!isAdaptive && isEndless && queue !== 0 && { maxWait: TOTAL_MS })
    },
    ...((endpoints === undefined || given.retry) && {
      retry: { ...repeat, retries: 3, backoff: { type: "exponential", base: 200, jitter: "full" } }
    }),
    ...((endpoints !== undefined || given.hedge) && {
      hedge: { ...repeat, delay: "p95", initialDelay: 1000, hedges: Math.min(100, Math.max(1, (endpoints ?? 0) - 1)) }
    }),
    ...(given.throttle && { throttle: judge((status) => status === 429 || status === 503, isUnreachable) }),
    ...(pauses && !given.rateLimit && { rateLimit: { limit: Number.MAX_SAFE_INTEGER, per: 1000, maxWait } })
  }
  const merged = mergeSpecs(preset, given)
  if (repeatOn.length > 0 && !merged.retry && !merged.hedge)
    throw invalid("repeatOn", repeatOn, "a retry or hedge stage to repeat with")
  // The user's own `retryAfter` adds to the headers that we read.
  const waitBy = (stage: ReadSpec["retry" | "hedge" | "circuitBreaker"]): HttpSettings["retryAfter"] => {
    const own = typeof stage === "object" ? (stage.retryAfter as RefusalRules["retryAfter"]) : undefined
    return (outcome) => toMillis(own?.(outcome)) ?? reading.retryAfter(outcome)
  }
  // `repeatOn` adds to the user's own predicates.
  const repeating = (stage: ReadSpec["retry" | "hedge"]): object => {
    const own = stage as Record<"when" | "whenResult", (outcome: unknown) => unknown>
    const widened = (name: keyof typeof own): unknown =>
      repeatOn.length === 0
        ? own[name]
        : (outcome: unknown) => repeatOn.includes(reading.status(outcome) ?? 0) || own[name]?.(outcome)
    return { retryAfter: waitBy(stage), when: widened("when"), whenResult: widened("whenResult") }
  }
  const breakerWait = waitBy(merged.circuitBreaker)
  // To the breaker, an outcome that asks for any wait is a refusal. So is one that is marked.
  const refusalWait = (outcome: unknown): number | undefined =>
    breakerWait(outcome) ?? (reading.isMarked(outcome) ? MARKED_WAIT_MS : undefined)
  const spec = mergeSpecs(merged, {
    ...(merged.retry && { retry: repeating(merged.retry) }),
    ...(merged.hedge && { hedge: repeating(merged.hedge) }),
    ...(merged.circuitBreaker && { circuitBreaker: { retryAfter: refusalWait } })
  })
  return {
    // The stack is given the HTTP options too, so that it can report their changes.
    ...limitsIn({ ...written, ...spec }),
    idempotent,
    followQuota,
    intercept,
    propagatesTo: listed && chooserOf(listed),
    idempotencyKey,
    pauseOn429,
    repeatOn,
    idleTimeout: streaming ? (idleTimeout ?? IDLE_MS) : undefined,
    retryAfter: waitBy(merged.retry || merged.hedge)
  }
}
