/** Schedules that space out retries. */
export * as Backoff from "./Schedule/Backoff.ts"
/** The combinators, and the ways to put them together. */
export * as Resilience from "./Resilience/index.ts"
/** Predicates for `when`, `unless` and `whenResult`. */
export * as When from "./Resilience/When.ts"

export { type BackoffData, expBackoff } from "./Schedule/curves.ts"
export type { Jitter } from "./Schedule/jitter.ts"

export {
  BulkheadFullError,
  CircuitOpenError,
  DisposedError,
  InvalidOptionsError,
  LockError,
  RateLimitError,
  type Rejection,
  RetryError,
  StoreError,
  ThrottledError,
  TimeoutError
} from "./Errors.ts"

export { Bulkhead, BulkheadLayer, type BulkheadService, type BulkheadState } from "./Layer/Bulkhead/index.ts"
export type { BulkheadCall, BulkheadOptions } from "./Layer/Bulkhead/options.ts"
export { Cache, CacheLayer, type CacheService } from "./Layer/Cache/index.ts"
export type { CacheCall, CacheEntry, CacheOptions, CacheStore } from "./Layer/Cache/options.ts"
export { CircuitBreaker, CircuitBreakerLayer, type CircuitBreakerService } from "./Layer/CircuitBreaker/index.ts"
export type { CircuitBreakerCall, CircuitBreakerOptions } from "./Layer/CircuitBreaker/options.ts"
export type { CircuitSnapshot } from "./Layer/CircuitBreaker/snapshot.ts"
export type { CircuitState } from "./Layer/CircuitBreaker/view.ts"
export { Lock, LockLayer, type LockService } from "./Layer/Lock/index.ts"
export type { LockCall, LockOptions } from "./Layer/Lock/options.ts"
export { RateLimiter, RateLimiterLayer, type RateLimiterService } from "./Layer/RateLimiter/index.ts"
export type { RateLimiterState } from "./Layer/RateLimiter/rules.ts"
export type { RateLimitCall, RateLimiterOptions, RateLimitRule } from "./Layer/RateLimiter/options.ts"
export { SingleFlight, SingleFlightLayer, type SingleFlightService } from "./Layer/SingleFlight/index.ts"
export type { SingleFlightCall } from "./Layer/SingleFlight/options.ts"
export {
  type CircuitUpdate,
  type LeaseId,
  type QuotaAction,
  type QuotaLimit,
  type QuotaReply,
  Store,
  type StoreId,
  type StoreService,
  type LeaseTurnReply,
  type QuotaCall,
  type QuotaTurnReply,
  type Turn,
  type Versioned
} from "./Store/index.ts"
export type { CallContext } from "./Resilience/callContext.ts"
export type { RetryContext } from "./Resilience/stages/retry/options.ts"
export type { CallCost } from "./Layer/RateLimiter/options.ts"
export type { TryContext } from "./Resilience/client/attempt.ts"
export type { StreamContext } from "./Resilience/client/stream.ts"
export type { ClientStreamOptions } from "./Resilience/client/types.ts"
export type { StreamOptions } from "./Resilience/stream/effect.ts"
export { MemoryStoreLayer } from "./Store/memoryLayer.ts"
export { Throttle, ThrottleLayer, type ThrottleService } from "./Layer/Throttle/index.ts"
export type { ThrottleCall, ThrottleOptions } from "./Layer/Throttle/options.ts"

export type { Budget, BudgetOptions } from "./Resilience/stages/budget/index.ts"
export type { ChaosOptions } from "./Resilience/stages/chaos.ts"
export { Chaos } from "./Resilience/stages/chaosSwitch.ts"
export type { AttemptContext } from "./Resilience/client/attempt.ts"
export type { BatchOptions, BatchProgress } from "./Resilience/client/batch.ts"
export type { NamedClients } from "./Resilience/client/named.ts"
export type { ClientOptions } from "./Resilience/client/runner.ts"
export type { Client, ExecuteOptions, SpecClient } from "./Resilience/client/types.ts"
export { PoliciesConfig, Spec } from "./Resilience/spec/config/index.ts"
export type { Health } from "./Resilience/spec/health.ts"
export type { HedgeOptions } from "./Resilience/stages/hedge/options.ts"
export { Policies, PoliciesLayer, type PoliciesService } from "./Resilience/spec/policies.ts"
export type { CallOptions } from "./Resilience/spec/types.ts"
export type { Policy, PolicyFor, PolicyInput } from "./Resilience/policy.ts"
export type { RetryErrorOf } from "./Resilience/stages/retry/index.ts"
export type { RetryOptions } from "./Resilience/stages/retry/options.ts"
export type { Description } from "./Resilience/spec/stack.ts"
export type { StandardPolicy } from "./Resilience/spec/standard.ts"
export type { TimeoutOptions } from "./Resilience/stages/timeout.ts"
export type { WaitForOptions } from "./Resilience/waitFor.ts"

export type { Outcome, ResilienceEvent } from "./Telemetry/Event.ts"
export { TelemetryLayer, type TelemetryOptions } from "./Telemetry/index.ts"
export type { Listener } from "./Telemetry/listener.ts"
export type { MetricsOptions } from "./Telemetry/metrics/index.ts"
export type { LogEntry } from "./Telemetry/logs.ts"
export { EventsLayer } from "./Telemetry/subscribe.ts"

export type { DurationInput } from "./internal/options/duration.ts"
export type { Priority } from "./internal/options/priority.ts"
