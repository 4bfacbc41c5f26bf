/** Parts that must meet for a rule to matter, and that chance alone would seldom bring together. */

export type Feature =
  | "aborts"
  | "abortsInListener"
  | "disposes"
  | "endures"
  | "hangs"
  | "ignores"
  | "looks"
  | "nests"
  | "onReplica"
  | "reconfigures"
  | "reports"
  | "stalls"
  | "streams"
  | "usesControl"
  | "wraps"

export interface Theme {
  /** Each is a stage, or "stage.option", that the spec must have. */
  readonly has: ReadonlyArray<string>
  /** What the users do often. */
  readonly does: ReadonlyArray<Feature>
}

const theme = (has: string, ...does: Array<Feature>): Theme => ({ has: has.split(" "), does })

export const themes: ReadonlyArray<Theme> = [
  theme("singleFlight bulkhead", "nests"),
  theme("singleFlight", "nests", "aborts"),
  theme("lock bulkhead", "nests"),
  theme("lock", "reconfigures"),
  theme("bulkhead", "reconfigures", "looks"),
  theme("cache circuitBreaker.consecutiveFailures", "wraps", "aborts"),
  theme("cache timeout.cooperative", "ignores", "hangs", "aborts", "disposes"),
  theme("cache.staleWhileRevalidate cache.keepResult"),
  theme("cache.staleWhileRevalidate cache.ttlOf"),
  theme("cache.staleWhileRevalidate circuitBreaker.whenResult"),
  theme("cache.staleIfError retry.whenResult"),
  theme("cache.staleIfError timeout", "nests", "hangs"),
  theme("cache.staleIfError cache.softTimeout", "hangs"),
  theme("cache.keepLoading", "aborts"),
  theme("cache.keepLoading", "aborts", "usesControl"),
  theme("circuitBreaker.consecutiveFailures", "streams"),
  theme("circuitBreaker.consecutiveFailures lock", "nests", "onReplica"),
  theme("circuitBreaker.consecutiveFailures circuitBreaker.when retry"),
  theme("circuitBreaker.consecutiveFailures circuitBreaker.probeTimeout rateLimit"),
  theme("rateLimit.algorithm", "stalls"),
  theme("rateLimit", "nests", "reports", "looks"),
  theme("rateLimit", "aborts", "abortsInListener", "looks"),
  theme("rateLimit.shared", "aborts", "onReplica"),
  theme("retry", "streams", "endures"),
  theme("retry.whenResult hedge timeout", "ignores", "aborts")
]
