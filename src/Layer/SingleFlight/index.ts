import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import { type Definition, method } from "../definition.ts"
import { layerOf, makeService } from "../service.ts"
import { requireKey, type Target } from "../target.ts"
import { SingleFlightEngine } from "./engine.ts"
import type { SingleFlightCall } from "./options.ts"

/** What `SingleFlightLayer` provides. */
export interface SingleFlightService {
  /** `Resilience.singleFlight`, on this service. */
  readonly protect: <A, E, R>(self: Effect.Effect<A, E, R>, options: SingleFlightCall) => Effect.Effect<A, E, R>
  /** How many runs of the named policy are under way. */
  readonly state: (target?: Pick<Target, "name">) => Effect.Effect<{ readonly running: number }>
  /** Makes later calls with the key start a new run. */
  readonly reset: (target: SingleFlightCall) => Effect.Effect<void>
}

export const singleFlightDefinition: Definition<SingleFlightEngine, Omit<SingleFlightService, "protect">> = {
  stage: "singleFlight",
  fields: {},
  callFields: {},
  settle: () => ({}),
  needsKey: true,
  create: (name, settings) => new SingleFlightEngine("singleFlight", name, settings, undefined),
  methods: (engines) => ({
    state: method(engines, "state", {}, ({ flights }) => Effect.succeed({ running: flights.size })),
    reset: (target) =>
      method(engines, "reset", {}, ({ flights }, key) => Effect.sync(() => flights.supersede(key)))(
        requireKey(target, "reset")
      )
  })
}

/** The service behind `Resilience.singleFlight`. */
export class SingleFlight extends Context.Service<SingleFlight, SingleFlightService>()(
  "effect-resilience/SingleFlight"
) {
  /** Makes the service without a layer. */
  static readonly make = (): Effect.Effect<SingleFlightService> => makeService(singleFlightDefinition, {})
}

/** Provides `SingleFlight`. */
export const SingleFlightLayer = (): Layer.Layer<SingleFlight> => layerOf(SingleFlight, SingleFlight.make())
