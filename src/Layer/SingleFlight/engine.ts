import type * as Effect from "effect/Effect"
import { Ledger } from "../../internal/call/ledger.ts"
import type { AnyFiber } from "../../internal/platform/env.ts"
import { Engine } from "../engine.ts"
import type { Target } from "../target.ts"
import type { FlightTerms } from "./flight.ts"
import { Flights } from "./flights.ts"

/** In a spec, a call without a key shares no run. */
export type FlightRequest = Target & Pick<FlightTerms, "totalTimeout" | "usualTimeout">

export class SingleFlightEngine extends Engine<object, FlightRequest, never> {
  readonly flights = new Flights(this.name)

  report(): object {
    return { running: this.flights.size }
  }

  protect<A, E, R>(
    self: Effect.Effect<A, E, R>,
    { key, ...terms }: FlightRequest,
    fiber: AnyFiber,
    ledger?: Ledger
  ): Effect.Effect<A, E, R> {
    return key === undefined ? self : this.flights.join(fiber, key, () => self, { ...terms, ledger })
  }
}
