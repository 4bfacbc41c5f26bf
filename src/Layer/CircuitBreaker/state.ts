import type { CircuitOpenError } from "../../Errors.ts"
import type { Verdict } from "../../internal/call/outcome.ts"
import { EPSILON } from "../../internal/time/time.ts"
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

/** The share of calls that passes at the start of `rampUp`. */
const RAMP_START = 0.1

/** What happens to a call that arrives in `state`. */
export const admit = (
  state: State,
  settings: Settings,
  now: number,
  random: () => number
): "pass" | "probe" | CircuitOpenError["reason"] => {
  switch (state._tag) {
    case "Closed":
      if (!state.recovering) return "pass"
      return random() < RAMP_START + ((1 - RAMP_START) * (now - state.since)) / settings.rampUp ? "pass" : "recovering"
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

export const isSlow = (ran: number, { slowCallDuration = Infinity }: Settings): boolean => ran >= slowCallDuration

/** A probe must be quick as well as succeed. */
export const probeOutcomeOf = (verdict: Verdict, ran: number, settings: Settings): ProbeOutcome => {
  if (verdict === "ignored") return undefined
  return verdict === "success" && !isSlow(ran, settings) ? "success" : "probeFailed"
}

/** The score after a probe, and whether the circuit now closes, or opens again and why. */
export const afterProbe = <S extends Score>(
  before: S,
  outcome: ProbeOutcome,
  { probes, successThreshold }: Settings
): { readonly score: S; readonly next: "close" | "probeFailed" | "probeTimeout" | undefined } => {
  if (outcome === undefined || outcome === "probeTimeout") return { score: before, next: outcome }
  const score =
    outcome === "success"
      ? { ...before, successes: before.successes + 1 }
      : { ...before, failures: before.failures + 1 }
  if (score.successes >= successThreshold) return { score, next: "close" }
  // It reopens as soon as the threshold is out of reach.
  return { score, next: score.failures > probes - successThreshold ? "probeFailed" : undefined }
}

/** Whether the key table may forget a circuit. `needsRoom` lets any closed one go. */
export const isDroppable = (
  state: State,
  use: { readonly usedAt: number; readonly holders: number; readonly heldUntil: number },
  { window = 0 }: Settings,
  now: number,
  needsRoom: boolean
): boolean => {
  switch (state._tag) {
    case "Closed":
      return needsRoom || now - use.usedAt > Math.max(IDLE_MS, window)
    case "Isolated":
      return use.holders === 0 && now - use.heldUntil > IDLE_MS
    case "Open":
      return now - state.until > IDLE_MS
    case "HalfOpen":
      return state.running === 0 && now - state.lastProbeAt > IDLE_MS
  }
}
