import type * as Effect from "effect/Effect"
import type { BulkheadFullError } from "../../Errors.ts"
import { priority } from "../../internal/options/priority.ts"
import { Bulkhead, bulkheadDefinition } from "../../Layer/Bulkhead/index.ts"
import { type BulkheadCall, callFields } from "../../Layer/Bulkhead/options.ts"
import type { OnStoreError, StoreErrorFor } from "../../Store/index.ts"
import type { PolicyFor } from "../policy.ts"
import { serviceCombinator, statefulStage } from "./stateful.ts"

export const bulkheadStage = /* @__PURE__ */ statefulStage({
  name: "bulkhead",
  wraps: "admission",
  definition: bulkheadDefinition,
  service: Bulkhead,
  controls: "bulkhead",
  callOptions: { priority, permits: callFields.permits, tenant: callFields.tenant },
  forCall: (own, { key = own.key, permits = own.permits, priority = own.priority, tenant = own.tenant }) => ({
    ...own,
    tenant,
    key,
    permits,
    priority
  })
})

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
} = /* @__PURE__ */ serviceCombinator(bulkheadStage)
