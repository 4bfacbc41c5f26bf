import type * as Effect from "effect/Effect"
import type { ThrottledError } from "../../Errors.ts"
import { priority } from "../../internal/options/priority.ts"
import { Throttle, throttleDefinition } from "../../Layer/Throttle/index.ts"
import type { ThrottleCall } from "../../Layer/Throttle/options.ts"
import type { PolicyFor } from "../policy.ts"
import { serviceCombinator, statefulStage } from "./stateful.ts"

export const throttleStage = /* @__PURE__ */ statefulStage({
  name: "throttle",
  wraps: "admission",
  definition: throttleDefinition,
  service: Throttle,
  controls: "throttle",
  callOptions: { priority },
  forCall: (own, { key = own.key, priority = own.priority }) => ({ ...own, key, priority })
})

/** Holds calls back in proportion to how many the dependency refuses. Needs `ThrottleLayer`. */
export const throttle: {
  <OnA = unknown, OnE = unknown>(options?: ThrottleCall<OnA, OnE>): PolicyFor<ThrottledError, Throttle, OnA, OnE>
  <A, E, R>(
    self: Effect.Effect<A, E, R>,
    options?: ThrottleCall<NoInfer<A>, NoInfer<E>>
  ): Effect.Effect<A, E | ThrottledError, R | Throttle>
} = /* @__PURE__ */ serviceCombinator(throttleStage)
