import type { Target } from "../target.ts"

/** The options of `Resilience.singleFlight`. Calls with the same name and key must be interchangeable. */
export interface SingleFlightCall extends Target {
  /** Concurrent calls with the same name and key share one run. Required. */
  readonly key: string
}
