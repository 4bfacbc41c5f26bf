import type * as Effect from "effect/Effect"
import * as O from "../../internal/options/options.ts"
import { SingleFlight, singleFlightDefinition } from "../../Layer/SingleFlight/index.ts"
import type { SingleFlightCall } from "../../Layer/SingleFlight/options.ts"
import type { Policy } from "../policy.ts"
import { serviceCombinator, statefulStage } from "./stateful.ts"
import { totalTimeoutIn } from "./timeout.ts"

export const singleFlightStage = /* @__PURE__ */ statefulStage({
  name: "singleFlight",
  wraps: "call",
  definition: singleFlightDefinition,
  service: SingleFlight,
  options: O.boolean,
  callOptions: { cacheKey: O.text },
  fromSpec: (spec) => ({ usualTimeout: totalTimeoutIn(spec) }),
  forCall: (own, { cacheKey = own.key, totalTimeout }) => ({ ...own, key: cacheKey, totalTimeout })
})

/** Lets concurrent calls with one `key` share a run, which has none of their deadlines. Needs `SingleFlightLayer`. */
export const singleFlight: {
  (options: SingleFlightCall): Policy<never, SingleFlight>
  <A, E, R>(self: Effect.Effect<A, E, R>, options: SingleFlightCall): Effect.Effect<A, E, R | SingleFlight>
} = /* @__PURE__ */ serviceCombinator(singleFlightStage)
