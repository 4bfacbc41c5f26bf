/** Parts that must meet for a rule to matter, and that chance alone would seldom bring together. */

export type Feature =
  | "aborts"
  | "abortsInListener"
  | "crowds"
  | "disposes"
  | "endures"
  | "fails"
  | "hangs"
  | "ignores"
  | "looks"
  | "nests"
  | "onReplica"
  | "reconfigures"
  | "repeats"
  | "reports"
  | "stalls"
  | "streams"
  | "tenants"
  | "usesControl"
  | "wraps"

export interface Theme {
  /** Each is a stage, or "stage.option", that the spec must have. */
  readonly has: ReadonlyArray<string>
  /** Options of those stages that are not left to chance. */
  readonly sets?: Readonly<Record<string, object>>
  /** What the users do often. */
  readonly does: ReadonlyArray<Feature>
}

const theme = (has: string, ...does: Array<Feature>): Theme => ({ has: has.split(" "), does })

/** A breaker with no rule of its own, which one failure opens. */
const defaultRule = {
  minimumCalls: 1,
  mode: "enforce",
  consecutiveFailures: undefined,
  failureRate: undefined,
  failureCount: undefined,
  timeoutCount: undefined,
  slowCallRate: undefined,
  window: undefined
}

export const themes: ReadonlyArray<Theme> = [
  theme("singleFlight bulkhead", "nests"),
  theme("singleFlight", "nests", "aborts"),
  theme("lock bulkhead", "nests"),
  theme("lock", "reconfigures"),
  theme("bulkhead", "reconfigures", "looks"),
  theme("bulkhead", "tenants", "nests", "aborts"),
  { ...theme("bulkhead", "tenants", "crowds"), sets: { bulkhead: { concurrency: 3, queue: 3 } } },
  { ...theme("bulkhead", "tenants", "crowds"), sets: { bulkhead: { concurrency: 3, queue: 0 } } },
  theme("bulkhead.shared", "tenants", "crowds"),
  { ...theme("hedge", "crowds"), sets: { hedge: { delay: "p50" } } },
  { ...theme("circuitBreaker.retryAfter", "fails"), sets: { circuitBreaker: { minimumCalls: 1 } } },
  { ...theme("circuitBreaker throttle.when"), sets: { circuitBreaker: { minimumCalls: 1 } } },
  { ...theme("circuitBreaker throttle.when", "fails"), sets: { circuitBreaker: defaultRule } },
  theme("cache circuitBreaker.consecutiveFailures", "wraps", "aborts"),
  theme("cache timeout.cooperative", "ignores", "hangs", "aborts", "disposes"),
  theme("singleFlight", "repeats", "wraps", "aborts"),
  theme("cache.staleWhileRevalidate cache.keepResult", "repeats"),
  theme("cache.staleWhileRevalidate cache.ttlOf", "repeats"),
  theme("cache.staleWhileRevalidate circuitBreaker.whenResult", "repeats"),
  { ...theme("cache", "repeats", "fails"), sets: { cache: { ttl: 0, staleWhileRevalidate: 1000 } } },
  theme("cache.staleIfError retry.whenResult", "repeats"),
  { ...theme("cache timeout", "repeats", "nests", "hangs"), sets: { cache: { ttl: 0, staleIfError: 1000 } } },
  theme("cache.staleIfError cache.softTimeout", "repeats", "hangs"),
  theme("cache.keepLoading", "repeats", "aborts"),
  theme("cache.keepLoading", "aborts", "usesControl"),
  theme("circuitBreaker.consecutiveFailures", "streams"),
  theme("circuitBreaker.consecutiveFailures lock", "nests", "onReplica"),
  theme("circuitBreaker.consecutiveFailures circuitBreaker.when retry"),
  {
    ...theme("circuitBreaker.consecutiveFailures circuitBreaker.probeTimeout rateLimit", "repeats"),
    sets: { circuitBreaker: { openFor: 10 }, rateLimit: { limit: 1, per: 40, maxWait: 1000 } }
  },
  theme("rateLimit.algorithm", "stalls"),
  {
    ...theme("rateLimit", "repeats", "stalls"),
    sets: { rateLimit: { algorithm: "sliding-window", limit: 2, per: 130, maxWait: 1000 } }
  },
  {
    ...theme("rateLimit", "crowds", "stalls"),
    sets: { rateLimit: { algorithm: "sliding-window", limit: 2, per: 40, maxWait: 1000 } }
  },
  theme("rateLimit.limits", "nests", "reports", "looks"),
  theme("rateLimit", "nests", "reports", "looks"),
  theme("rateLimit", "aborts", "abortsInListener", "looks"),
  theme("rateLimit.shared", "aborts", "onReplica"),
  { ...theme("retry", "streams", "endures"), sets: { retry: { retries: 1 } } },
  theme("retry.skipExhausted", "nests", "fails"),
  theme("retry.whenResult hedge timeout", "ignores", "aborts")
]
