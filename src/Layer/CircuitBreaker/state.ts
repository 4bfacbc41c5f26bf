import type { CircuitOpenError } from "../../Errors.ts"
import { EPSILON } from "../../internal/time.ts"
import type { TripReason } from "../../Telemetry/Event.ts"
import type { Settings } from "./options.ts"

/** Undefined if the probe said nothing of the dependency. */
export type ProbeOutcome = "success" | "probeFailed" | "probeTimeout" | undefined

export interface Score {
  readonly successes: number
  readonly failures: number
}

export interface HalfOpen extends Score {
  readonly _tag: "HalfOpen"
  readonly since: number
  readonly running: number
  readonly lastProbeAt: number
}

/** Times are monotonic milliseconds. */
export type State =
  | { readonly _tag: "Closed"; readonly since: number; readonly recovering: boolean }
  | { readonly _tag: "Open"; readonly since: number; readonly until: number; readonly reason: TripReason }
  | HalfOpen
  | { readonly _tag: "Isolated"; readonly since: number }

/** A probe that hangs stops blocking others after this long. Its result still counts, so a slow dependency can recover. */
export const PROBE_PATIENCE_MS = 60_000

/** A circuit that nobody has used for this long, and whose wait is over, is forgotten. */
export const IDLE_MS = 300_000

/** The state that time, or a change in isolation, has brought about. */
export const advance = (state: State, settings: Settings, now: number, isolated: boolean): State => {
  if (isolated) return state._tag === "Isolated" ? state : { _tag: "Isolated", since: now }
  if (state._tag === "Isolated") return { _tag: "Closed", since: now, recovering: settings.rampUp > 0 }
  if (state._tag === "Open" && now >= state.until - EPSILON) {
    return { _tag: "HalfOpen", since: state.until, running: 0, successes: 0, failures: 0, lastProbeAt: now }
  }
  if (state._tag === "Closed" && state.recovering && now >= state.since + settings.rampUp)
    return { ...state, recovering: false }
  return state
}

/** What happens to a call that arrives in `state`. */
export const admit = (
  state: State,
  settings: Settings,
  now: number,
  random: () => number
): "pass" | "probe" | CircuitOpenError["reason"] => {
  switch (state._tag) {
    case "Closed":
      return !state.recovering || random() < 0.1 + (0.9 * (now - state.since)) / settings.rampUp ? "pass" : "recovering"
    case "Open":
      return "open"
    case "Isolated":
      return "isolated"
    case "HalfOpen": {
      const free = state.running === 0 || state.running + state.successes + state.failures < settings.probes
      return free || now - state.lastProbeAt >= (settings.probeTimeout === undefined ? PROBE_PATIENCE_MS : Infinity)
        ? "probe"
        : "half-open"
    }
  }
}

export const scored = <S extends Score>(score: S, succeeded: boolean): S =>
  succeeded ? { ...score, successes: score.successes + 1 } : { ...score, failures: score.failures + 1 }

/** It reopens as soon as the threshold is out of reach. */
export const ruling = (score: Score, settings: Settings): "close" | "reopen" | undefined =>
  score.successes >= settings.successThreshold
    ? "close"
    : score.failures > settings.probes - settings.successThreshold
      ? "reopen"
      : undefined
