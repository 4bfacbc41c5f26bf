/** The combinators whose state is in a service. They differ only in their types. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { BulkheadFullError, CircuitOpenError, LockError, RateLimitError, ThrottledError } from "../../Errors.ts"
import { Bulkhead, bulkhead as bulkheadStage } from "../../Layer/Bulkhead/index.ts"
import type { BulkheadCall } from "../../Layer/Bulkhead/options.ts"
import { Cache, cache as cacheStage } from "../../Layer/Cache/index.ts"
import type { CacheCall } from "../../Layer/Cache/options.ts"
import { CircuitBreaker, circuitBreaker as breakerStage } from "../../Layer/CircuitBreaker/index.ts"
import type { CircuitBreakerCall } from "../../Layer/CircuitBreaker/options.ts"
import { callReader, type Definition } from "../../Layer/definition.ts"
import type { AnyEngine } from "../../Layer/engine.ts"
import { Lock, lock as lockStage } from "../../Layer/Lock/index.ts"
import type { LockCall } from "../../Layer/Lock/options.ts"
import { RateLimiter, rateLimiter as limiterStage } from "../../Layer/RateLimiter/index.ts"
import type { RateLimitCall } from "../../Layer/RateLimiter/options.ts"
import { enginesOf } from "../../Layer/service.ts"
import { SingleFlight, singleFlight as flightStage } from "../../Layer/SingleFlight/index.ts"
import type { SingleFlightCall } from "../../Layer/SingleFlight/options.ts"
import type { Target } from "../../Layer/target.ts"
import { Throttle, throttle as throttleStage } from "../../Layer/Throttle/index.ts"
import type { ThrottleCall } from "../../Layer/Throttle/options.ts"
import type { OnStoreError, StoreErrorFor } from "../../Store/index.ts"
import { type Call, combinator, noCall, type Policy, type PolicyFor } from "../policy.ts"

/** A stage's own options, with those that this call gives. */
export const forCall = (stage: string, options: Target, call: Call): never => {
  if (call === noCall) return options as never
  const own = options as Call & RateLimitCall & LockCall
  const key =
    stage === "cache" || stage === "singleFlight"
      ? call.cacheKey
      : stage === "lock"
        ? (call.lockKey ?? call.key)
        : call.key
  // Spelt out, so that every engine sees one shape.
  return {
    when: own.when,
    whenResult: own.whenResult,
    count: own.count,
    onStoreError: own.onStoreError,
    ttl: own.ttl,
    maxWait: own.maxWait,
    key: key ?? own.key,
    cost: call.cost ?? own.cost,
    priority: call.priority ?? own.priority,
    refresh: call.refresh ?? own.refresh
  } as never
}

const fromService = <Form, Id, Service extends object>(
  tag: Context.Key<Id, Service>,
  definition: Definition<AnyEngine, unknown>
): Form => {
  const read = callReader(definition)
  return combinator((input: unknown) => {
    const options = read(input)
    return (self, call) =>
      Effect.withFiber((fiber) =>
        enginesOf<AnyEngine>(Context.getUnsafe(fiber.context, tag))
          .get(options.name)
          .protect(self, forCall(definition.stage, options, call), fiber)
      )
  })
}

/**
 * Stops calling a dependency that keeps failing, and probes it until it has recovered. Needs `CircuitBreakerLayer`.
 *
 * @example
 * fetchUser(id).pipe(Resilience.circuitBreaker({ name: "users", when: (error) => error._tag !== "NotFound" }))
 */
export const circuitBreaker: {
  <OnA = unknown, OnE = unknown, Choice extends OnStoreError = never>(
    options?: CircuitBreakerCall<OnA, OnE, Choice>
  ): PolicyFor<CircuitOpenError | StoreErrorFor<Choice>, CircuitBreaker, OnA, OnE>
  <A, E, R, Choice extends OnStoreError = never>(
    self: Effect.Effect<A, E, R>,
    options?: CircuitBreakerCall<NoInfer<A>, NoInfer<E>, Choice>
  ): Effect.Effect<A, E | CircuitOpenError | StoreErrorFor<Choice>, R | CircuitBreaker>
} = /* @__PURE__ */ fromService(CircuitBreaker, breakerStage)

/**
 * Limits how many calls run at once. Needs `BulkheadLayer`.
 *
 * @example
 * render(report).pipe(Resilience.bulkhead({ key: tenant, priority: "low" }))
 */
export const bulkhead: {
  <OnA = unknown, OnE = unknown, Choice extends OnStoreError = never>(
    options?: BulkheadCall<OnA, OnE, Choice>
  ): PolicyFor<BulkheadFullError | StoreErrorFor<Choice>, Bulkhead, OnA, OnE>
  <A, E, R, Choice extends OnStoreError = never>(
    self: Effect.Effect<A, E, R>,
    options?: BulkheadCall<NoInfer<A>, NoInfer<E>, Choice>
  ): Effect.Effect<A, E | BulkheadFullError | StoreErrorFor<Choice>, R | Bulkhead>
} = /* @__PURE__ */ fromService(Bulkhead, bulkheadStage)

/**
 * Limits how often calls start. Needs `RateLimiterLayer`.
 *
 * @example
 * sendBatch(items).pipe(Resilience.rateLimit({ key: tenant, cost: items.length }))
 */
export const rateLimit: {
  <OnA = unknown, OnE = unknown, Choice extends OnStoreError = never>(
    options?: RateLimitCall<OnA, OnE, Choice>
  ): PolicyFor<RateLimitError | StoreErrorFor<Choice>, RateLimiter, OnA, OnE>
  <A, E, R, Choice extends OnStoreError = never>(
    self: Effect.Effect<A, E, R>,
    options?: RateLimitCall<NoInfer<A>, NoInfer<E>, Choice>
  ): Effect.Effect<A, E | RateLimitError | StoreErrorFor<Choice>, R | RateLimiter>
} = /* @__PURE__ */ fromService(RateLimiter, limiterStage)

/** Holds calls back in proportion to how many the dependency refuses. Needs `ThrottleLayer`. */
export const throttle: {
  <OnA = unknown, OnE = unknown>(options?: ThrottleCall<OnA, OnE>): PolicyFor<ThrottledError, Throttle, OnA, OnE>
  <A, E, R>(
    self: Effect.Effect<A, E, R>,
    options?: ThrottleCall<NoInfer<A>, NoInfer<E>>
  ): Effect.Effect<A, E | ThrottledError, R | Throttle>
} = /* @__PURE__ */ fromService(Throttle, throttleStage)

/**
 * Serves the result that is kept under `key`. Calls that miss together share one run. Needs `CacheLayer`.
 *
 * @example
 * fetchUser(id).pipe(Resilience.cache({ name: "users", key: id }))
 */
export const cache: {
  <OnA = unknown, OnE = unknown, Choice extends OnStoreError = never>(
    options: CacheCall<OnA, OnE, Choice>
  ): PolicyFor<StoreErrorFor<Choice>, Cache, OnA, OnE>
  <A, E, R, Choice extends OnStoreError = never>(
    self: Effect.Effect<A, E, R>,
    options: CacheCall<NoInfer<A>, NoInfer<E>, Choice>
  ): Effect.Effect<A, E | StoreErrorFor<Choice>, R | Cache>
} = /* @__PURE__ */ fromService(Cache, cacheStage)

/** Lets concurrent calls with one `key` share a run, which has none of their deadlines. Needs `SingleFlightLayer`. */
export const singleFlight: {
  (options: SingleFlightCall): Policy<never, SingleFlight>
  <A, E, R>(self: Effect.Effect<A, E, R>, options: SingleFlightCall): Effect.Effect<A, E, R | SingleFlight>
} = /* @__PURE__ */ fromService(SingleFlight, flightStage)

/**
 * Runs one call at a time for each `key`, under a lease. It is not reentrant. Needs `LockLayer`.
 *
 * @example
 * settle(invoice).pipe(Resilience.lock({ key: invoice.id, maxWait: "5s" }))
 */
export const lock: {
  (options?: LockCall): Policy<LockError, Lock>
  <A, E, R>(self: Effect.Effect<A, E, R>, options?: LockCall): Effect.Effect<A, E | LockError, R | Lock>
} = /* @__PURE__ */ fromService(Lock, lockStage)
