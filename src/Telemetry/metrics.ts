import * as Context from "effect/Context"
import * as Metric from "effect/Metric"
import type { Env } from "../internal/env.ts"
import { MAX_NAMES } from "../internal/keyTable.ts"
import type { Outcome, ResilienceEvent } from "./Event.ts"
import type { Sink } from "./hub.ts"

type Instrument = readonly [type: "counter" | "gauge" | "histogram", description: string, ...labels: Array<string>]

/** Each is named `resilience.<key>`, and has the label `policy` besides its own. Histograms are in seconds. */
export const instruments = {
  calls: ["counter", "Calls that have ended", "outcome"],
  "call.duration": ["histogram", "Seconds from the start of a call to its end"],
  attempts: ["counter", "Tries that were started on the dependency and have ended", "outcome"],
  "attempt.duration": ["histogram", "Seconds that a try took"],
  retries: ["counter", "Retries that were scheduled"],
  "retry.give_ups": ["counter", "Calls that were not retried any further", "reason"],
  "budget.denials": ["counter", "Retries and hedges that the budget refused", "stage"],
  timeouts: ["counter", "Timeouts that fired"],
  fallbacks: ["counter", "Outcomes that a fallback replaced"],
  hedges: ["counter", "Hedges that were started"],
  "hedge.wins": ["counter", "Calls that a hedge answered"],
  rejections: ["counter", "Calls that a policy refused", "stage", "reason"],
  observed_rejections: ["counter", "Calls that a breaker in observe mode would have refused", "reason"],
  "wait.duration": ["histogram", "Seconds that a call waited in a queue", "stage"],
  "circuit.transitions": ["counter", "Changes of a circuit's state", "state"],
  "circuit.state": ["gauge", "Circuits that are in a state other than closed", "state"],
  "bulkhead.running": ["gauge", "Permits in use"],
  "bulkhead.queued": ["gauge", "Calls that wait for a permit"],
  "bulkhead.limit": ["gauge", "Permits in all"],
  "cache.reads": ["counter", "Cache lookups", "result"],
  "cache.refresh_failures": ["counter", "Background refreshes that failed"],
  "lease.losses": ["counter", "Leases that lapsed while their work ran", "stage"],
  "chaos.injections": ["counter", "Calls that chaos disturbed"],
  "store.errors": ["counter", "Store operations that failed", "stage", "reason"],
  "events.dropped": ["counter", "Events that a slow listener lost"]
} as const satisfies Record<string, Instrument>

type Name = keyof typeof instruments

const boundaries = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, Infinity]

const metricOf = (name: Name, policy: string, values: ReadonlyArray<string>): Metric.Metric<number, unknown> => {
  const [type, description, ...labels] = instruments[name] as Instrument
  const attributes = { policy, ...Object.fromEntries(labels.map((label, index) => [label, values[index]!])) }
  const id = `resilience.${name}`
  if (type === "histogram")
    return Metric.histogram(id, { description, attributes: { ...attributes, unit: "s" }, boundaries })
  return type === "gauge"
    ? Metric.gauge(id, { description, attributes })
    : Metric.counter(id, { description, attributes, incremental: true })
}

// Only the registry is taken from the caller, whose own metric attributes must not become our labels.
const contextOf = (registry: Metric.MetricRegistry): Context.Context<never> =>
  Context.make(Metric.MetricRegistry, registry)

/** One metric with one set of labels. It goes straight to its entry in the registry, which is much cheaper. */
class Series {
  private readonly metric: Metric.Metric<number, unknown>
  private readonly registry: Metric.MetricRegistry
  private readonly context: Context.Context<never>
  private readonly key: string

  constructor(metric: Metric.Metric<number, unknown>, registry: Metric.MetricRegistry) {
    const scratch: Metric.MetricRegistry = new Map()
    metric.valueUnsafe(contextOf(scratch))
    // A property name is interned, so that looking it up compares no characters, whoever made the entry.
    this.key = Object.keys(Object.fromEntries(scratch))[0]!
    this.metric = metric
    this.registry = registry
    this.context = contextOf(registry)
  }

  update(value: number): void {
    const entry = this.registry.get(this.key)
    // It is missing at first, and again if the user has cleared the registry.
    if (entry === undefined) this.metric.updateUnsafe(value, this.context)
    else entry.hooks.update(value, this.context)
  }
}

/** The series of one policy. Those that every call touches are kept at hand. */
class Meter {
  private readonly policy: string
  private readonly registry: Metric.MetricRegistry
  private readonly series = new Map<string, Series>()
  private readonly usual: Readonly<Record<"calls" | "call" | "attempts" | "attempt" | "running", Series>>
  private queued = -1
  private limit = -1

  constructor(policy: string, registry: Metric.MetricRegistry) {
    this.policy = policy
    this.registry = registry
    this.usual = {
      calls: this.of("calls", "success"),
      call: this.of("call.duration"),
      attempts: this.of("attempts", "success"),
      attempt: this.of("attempt.duration"),
      running: this.of("bulkhead.running")
    }
  }

  record(name: Name, value: number, ...labels: Array<string>): void {
    this.of(name, ...labels).update(value)
  }

  callEnded(outcome: Outcome, millis: number): void {
    ;(outcome === "success" ? this.usual.calls : this.of("calls", outcome)).update(1)
    this.usual.call.update(millis / 1000)
  }

  attemptEnded(outcome: Outcome, millis: number): void {
    ;(outcome === "success" ? this.usual.attempts : this.of("attempts", outcome)).update(1)
    this.usual.attempt.update(millis / 1000)
  }

  bulkheadChanged(running: number, queued: number, limit: number): void {
    this.usual.running.update(running)
    if (queued !== this.queued) this.record("bulkhead.queued", (this.queued = queued))
    if (limit !== this.limit) this.record("bulkhead.limit", (this.limit = limit))
  }

  private of(name: Name, ...labels: Array<string>): Series {
    const key = `${name} ${labels.join(" ")}`
    let series = this.series.get(key)
    if (series === undefined)
      this.series.set(key, (series = new Series(metricOf(name, this.policy, labels), this.registry)))
    return series
  }
}

const stateLabels = {
  CircuitOpened: "open",
  CircuitHalfOpened: "half-open",
  CircuitIsolated: "isolated",
  CircuitClosed: "closed"
}

const record = (meter: Meter, event: ResilienceEvent): void => {
  switch (event._tag) {
    case "CallEnded":
      return meter.callEnded(event.outcome, event.durationMs)
    case "AttemptEnded":
      return meter.attemptEnded(event.outcome, event.durationMs)
    case "BulkheadChanged":
      return meter.bulkheadChanged(event.running, event.queued, event.limit)
    case "Rejected":
      return event.enforced
        ? meter.record("rejections", 1, event.stage, event.reason)
        : meter.record("observed_rejections", 1, event.reason)
    case "CircuitOpened":
    case "CircuitHalfOpened":
    case "CircuitIsolated":
    case "CircuitClosed":
      meter.record("circuit.transitions", 1, stateLabels[event._tag])
      meter.record("circuit.state", event.circuits.open, "open")
      meter.record("circuit.state", event.circuits.halfOpen, "half-open")
      return meter.record("circuit.state", event.circuits.isolated, "isolated")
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

export const metricsSink = (): Sink => {
  const meters = new Map<string, Meter>()
  const meterOf = (name: string, env: Env): Meter => {
    let meter = meters.get(name)
    if (meter !== undefined) return meter
    if (meters.size >= MAX_NAMES && name !== "(other)") return meterOf("(other)", env)
    meters.set(name, (meter = new Meter(name, env.getRef(Metric.MetricRegistry))))
    return meter
  }
  return {
    receive: (event, env) => record(meterOf(event.name, env), event),
    dropped: (event, env) => meterOf(event.name, env).record("events.dropped", 1)
  }
}
