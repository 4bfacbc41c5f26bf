import type * as Effect from "effect/Effect"
import type { CircuitOpenError } from "../../Errors.ts"
import * as O from "../../internal/options/options.ts"
import { CircuitBreaker, circuitBreakerDefinition } from "../../Layer/CircuitBreaker/index.ts"
import type { CircuitBreakerCall } from "../../Layer/CircuitBreaker/options.ts"
import type { OnStoreError, StoreErrorFor } from "../../Store/index.ts"
import type { PolicyFor } from "../policy.ts"
import { serviceCombinator, statefulStage } from "./stateful.ts"

export const circuitBreakerStage = /* @__PURE__ */ statefulStage({
  name: "circuitBreaker",
  wraps: "admission",
  definition: circuitBreakerDefinition,
  service: CircuitBreaker,
  controls: "circuitBreaker",
  judgesResults: true,
  callOptions: {},
  fromSpec: ({ bulkhead, retry, throttle }) => ({
    retryAfter: O.isRecord(retry) ? (retry.retryAfter as CircuitBreakerCall["retryAfter"]) : undefined,
    refusers: [
      ...(O.isRecord(bulkhead) && bulkhead.concurrency === "adaptive" ? [{ ...bulkhead, stage: "bulkhead" }] : []),
      ...(O.isRecord(throttle) ? [{ ...throttle, stage: "throttle" }] : [])
    ]
  }),
  forCall: (own, { key = own.key }) => ({ ...own, key })
})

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
} = /* @__PURE__ */ serviceCombinator(circuitBreakerStage)
