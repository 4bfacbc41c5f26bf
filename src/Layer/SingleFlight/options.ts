import type { Target } from "../target.ts"

/** The options of `Resilience.singleFlight`. Calls with the same name and key must be interchangeable. */
export interface SingleFlightCall extends Target {
  readonly key: string
}
