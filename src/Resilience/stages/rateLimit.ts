import type * as Effect from "effect/Effect"
import type { RateLimitError } from "../../Errors.ts"
import { priority } from "../../internal/options/priority.ts"
import { RateLimiter, rateLimiterDefinition } from "../../Layer/RateLimiter/index.ts"
import { callCost, type RateLimitCall } from "../../Layer/RateLimiter/options.ts"
import type { OnStoreError, StoreErrorFor } from "../../Store/index.ts"
import type { PolicyFor } from "../policy.ts"
import { serviceCombinator, statefulStage } from "./stateful.ts"

export const rateLimitStage = /* @__PURE__ */ statefulStage({
  name: "rateLimit",
  wraps: "admission",
  definition: rateLimiterDefinition,
  service: RateLimiter,
  controls: "rateLimiter",
  callOptions: { cost: callCost, priority },
  forCall: (own, { cost = own.cost, key = own.key, priority = own.priority }) => ({ ...own, key, cost, priority })
})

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
} = /* @__PURE__ */ serviceCombinator(rateLimitStage)
