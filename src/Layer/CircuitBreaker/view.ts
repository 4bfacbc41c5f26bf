import * as Context from "effect/Context"
import type { Env } from "../../internal/platform/env.ts"
import { nowOf, wallOf } from "../../internal/time/time.ts"
import type { TripReason } from "../../Telemetry/Event.ts"
import type { Circuit } from "./circuit.ts"
import type { CircuitCounts } from "./trip.ts"

/** A circuit as it stands, with its window's counts. */
export type CircuitState = CircuitCounts & {
  /** When it entered this state, in milliseconds since 1970. */
  readonly since: number
  /** The error of the latest failure that was counted. For a result, an error named `BadResult`, with any `status` or `code`. */
  readonly lastFailure: unknown
} & (
    | { readonly _tag: "Closed"; readonly recovering: boolean }
    | { readonly _tag: "Open"; readonly reason: TripReason; readonly retryAfterMs: number }
    | { readonly _tag: "HalfOpen"; readonly probesRunning: number; readonly probesSucceeded: number }
    | { readonly _tag: "Isolated"; readonly holders: number }
  )

export const viewOf = (circuit: Circuit, env: Env): CircuitState => {
  const now = nowOf(env)
  const state = circuit.tick(env, now)
  const common = {
    ...circuit.outcomes.counts(now),
    since: Math.round(wallOf(env) - (now - state.since)),
    lastFailure: circuit.lastFailure
  }
  switch (state._tag) {
    case "Closed":
      return { _tag: "Closed", recovering: state.recovering, ...common }
    case "Open":
      return { _tag: "Open", reason: state.reason, retryAfterMs: Math.ceil(state.until - now), ...common }
    case "HalfOpen":
      return { _tag: "HalfOpen", probesRunning: state.running, probesSucceeded: state.successes, ...common }
    case "Isolated":
      return { _tag: "Isolated", holders: circuit.holders, ...common }
  }
}

/** How many circuits a report lists. */
export const ListedCircuits = Context.Reference<number>("effect-resilience/ListedCircuits", { defaultValue: () => 10 })

/**
 * The counts by state, with the circuit that has no key and the few that have been in trouble longest. One that is idle
 * enough to be forgotten counts as closed.
 */
export const reportOf = (circuits: ReadonlyMap<string, Circuit>, notClosed: ReadonlySet<Circuit>, env: Env): object => {
  const now = nowOf(env)
  const most = env.getRef(ListedCircuits)
  const states = { Closed: 0, Open: 0, HalfOpen: 0, Isolated: 0 }
  const listed = new Set<Circuit>(circuits.has("") ? [circuits.get("")!] : [])
  for (const circuit of notClosed) {
    if (circuit.droppable(now, false)) {
      listed.delete(circuit)
      continue
    }
    states[circuit.tick(env, now)._tag]++
    if (listed.size < most) listed.add(circuit)
  }
  states.Closed = circuits.size - states.Open - states.HalfOpen - states.Isolated
  return {
    keys: circuits.size,
    states,
    circuits: [...listed].map((circuit) => {
      const { _tag, ...rest } = viewOf(circuit, env)
      return { key: circuit.key, state: _tag, ...rest }
    })
  }
}
