/** Turns events into metrics. */
import * as Metric from "effect/Metric"
import type { Env } from "../internal/platform/env.ts"
import { MAX_NAMES } from "../internal/collections/keyTable.ts"
import type { ResilienceEvent } from "./Event.ts"
import type { Sink } from "./hub.ts"
import { PolicyMetrics } from "./meter.ts"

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

/** By registry and not by client, so that clients with one name share its series, and the cap on names holds for all. */
const meters = new WeakMap<Metric.MetricRegistry, Map<string, PolicyMetrics>>()

const OTHER = "(other)"

const meterOf = (name: string, env: Env): PolicyMetrics => {
  const registry = env.getRef(Metric.MetricRegistry)
  let named = meters.get(registry)
  if (named === undefined) meters.set(registry, (named = new Map()))
  let meter = named.get(name)
  if (meter !== undefined) return meter
  if (named.size >= MAX_NAMES && name !== OTHER) return meterOf(OTHER, env)
  named.set(name, (meter = new PolicyMetrics(name, registry)))
  return meter
}

export const metricsSink: Sink = {
  track: (measured, env) => meterOf(measured.name, env).track(measured, env),
  receive: (event, env) => (event._tag === "BulkheadChanged" ? undefined : record(meterOf(event.name, env), event)),
  dropped: (event, env) => meterOf(event.name, env).record("events.dropped", 1)
}
