import type * as Effect from "effect/Effect"
import * as O from "../../internal/options/options.ts"
import { Cache, cacheDefinition } from "../../Layer/Cache/index.ts"
import type { CacheCall } from "../../Layer/Cache/options.ts"
import type { OnStoreError, StoreErrorFor } from "../../Store/index.ts"
import type { PolicyFor } from "../policy.ts"
import { serviceCombinator, statefulStage } from "./stateful.ts"
import { totalTimeoutIn } from "./timeout.ts"

export const cacheStage = /* @__PURE__ */ statefulStage({
  name: "cache",
  wraps: "call",
  definition: cacheDefinition,
  service: Cache,
  controls: "cache",
  callOptions: { cacheKey: O.text, refresh: O.boolean },
  fromSpec: (spec) => ({ usualTimeout: totalTimeoutIn(spec) }),
  forCall: (own, { cacheKey = own.key, refresh = own.refresh, totalTimeout }) => ({
    ...own,
    key: cacheKey,
    refresh,
    totalTimeout
  })
})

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
} = /* @__PURE__ */ serviceCombinator(cacheStage)
