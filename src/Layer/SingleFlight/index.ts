import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import type { AnyFiber } from "../../internal/env.ts"

import { Engine } from "../engine.ts"
import { type Definition, layerOf, makeService, method, requireKey, type Target } from "../service.ts"
import { Flights } from "./flights.ts"

/** The options of `Resilience.singleFlight`. Calls with the same name and key must be interchangeable. */
export interface SingleFlightCall extends Target {
  readonly key: string
}

/** What `SingleFlightLayer` provides. */
export interface SingleFlightService {
  /** `Resilience.singleFlight`, on this service. */
  readonly protect: <A, E, R>(self: Effect.Effect<A, E, R>, options: SingleFlightCall) => Effect.Effect<A, E, R>
  /** How many runs of the named policy are under way. */
  readonly state: (target?: Pick<Target, "name">) => Effect.Effect<{ readonly running: number }>
  /** Makes later calls with the key start a new run. */
  readonly reset: (target: SingleFlightCall) => Effect.Effect<void>
}

class Sharer extends Engine<object, Target, never> {
  readonly flights = new Flights(this.name)

  report(): object {
    return { running: this.flights.size }
  }

  protect<A, E, R>(self: Effect.Effect<A, E, R>, { key }: Target, fiber: AnyFiber): Effect.Effect<A, E, R> {
    return key === undefined ? self : this.flights.join(fiber, key, () => self)
  }
}

export const singleFlight: Definition<Sharer, Omit<SingleFlightService, "protect">> = {
  stage: "singleFlight",
  fields: {},
  callFields: {},
  settle: () => ({}),
  needsKey: true,
  create: (name, settings) => new Sharer("singleFlight", name, settings, undefined),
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
  static readonly make = (): Effect.Effect<SingleFlightService> => makeService(singleFlight, {})
}

/** Provides `SingleFlight`. */
export const SingleFlightLayer = (): Layer.Layer<SingleFlight> => layerOf(SingleFlight, SingleFlight.make())
