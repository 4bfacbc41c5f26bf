/** Turns events into metrics. */
import { MAX_NAMES } from "../../internal/collections/keyTable.ts"
import type { ResilienceEvent } from "../Event.ts"
import type { MetricsSink } from "../hub.ts"
import { type Backend, PolicyMetrics } from "./meter.ts"

const stateLabels = {
  CircuitOpened: "open",
  CircuitHalfOpened: "half-open",
  CircuitIsolated: "isolated",
  CircuitClosed: "closed"
}

const record = (meter: PolicyMetrics, event: ResilienceEvent): void => {
  switch (event._tag) {
    case "CallEnded":
      return meter.callEnded(event.outcome, event.durationMs)
    case "AttemptEnded":
      return meter.attemptEnded(event.outcome, event.durationMs)
    case "Rejected":
      return event.enforced
        ? meter.record("rejections", 1, event.stage, event.reason)
        : meter.record("observed_rejections", 1, event.reason)
    case "CircuitOpened":
    case "CircuitHalfOpened":
    case "CircuitIsolated":
    case "CircuitClosed":
      return meter.record("circuit.transitions", 1, stateLabels[event._tag])
    case "RetryScheduled":
      return meter.record("retries", 1)
    case "RetryGaveUp":
      return meter.record("retry.give_ups", 1, event.reason)
    case "BudgetDenied":
      return meter.record("budget.denials", 1, event.stage)
    case "TimedOut":
      return meter.record("timeouts", 1)
    case "FallbackUsed":
      return meter.record("fallbacks", 1)
    case "HedgeStarted":
      return meter.record("hedges", 1)
    case "HedgeWon":
      return meter.record("hedge.wins", 1)
    case "KeyEjected":
      return meter.record("ejections", 1, event.reason)
    case "Waited":
      return meter.record("wait.duration", event.waitedMs / 1000, event.stage)
    case "CacheRead":
      return meter.record("cache.reads", 1, event.result)
    case "CacheRefreshFailed":
      return meter.record("cache.refresh_failures", 1)
    case "LeaseLost":
      return meter.record("lease.losses", 1, event.stage)
    case "ChaosInjected":
      return meter.record("chaos.injections", 1)
    case "StoreFailed":
      return meter.record("store.errors", 1, event.stage, event.error.reason)
    default:
      return
  }
}

const OTHER = "(other)"

/** There is one for each backend, so that clients with one name share its series, and the cap on names holds for all. */
export const sinkFor = (backend: Backend): MetricsSink => {
  const meters = new Map<string, PolicyMetrics>()
  const meterOf = (name: string): PolicyMetrics => {
    let meter = meters.get(name)
    if (meter !== undefined) return meter
    if (meters.size >= MAX_NAMES && name !== OTHER) return meterOf(OTHER)
    meters.set(name, (meter = new PolicyMetrics(name, backend)))
    return meter
  }
  let users = 0
  let detach: (() => void) | undefined
  return {
    track: (measured, env) => meterOf(measured.name).track(measured, env),
    receive: (event) => (event._tag === "BulkheadChanged" ? undefined : record(meterOf(event.name), event)),
    dropped: (event) => meterOf(event.name).record("events.dropped", 1),
    attach: () => {
      if (users === 0) detach = backend.attach?.()
      users++
      return () => (--users === 0 ? detach?.() : undefined)
    }
  }
}
