import type * as Effect from "effect/Effect"
import type { AnyFiber } from "../../internal/platform/env.ts"
import { Engine } from "../engine.ts"
import type { Target } from "../target.ts"
import { Flights } from "./flights.ts"

export class SingleFlightEngine extends Engine<object, Target, never> {
  readonly flights = new Flights(this.name)

  report(): object {
    return { running: this.flights.size }
  }

  protect<A, E, R>(self: Effect.Effect<A, E, R>, { key }: Target, fiber: AnyFiber): Effect.Effect<A, E, R> {
    return key === undefined ? self : this.flights.join(fiber, key, () => self)
  }
}
