/** The series of one policy name in one registry. */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Metric from "effect/Metric"
import { type Env, envOf } from "../internal/platform/env.ts"
import { WeakList } from "../internal/collections/weakList.ts"
import type { Outcome } from "./Event.ts"
import type { Gauged, Levels, Measured } from "./hub.ts"
import { instruments, metricOf, type Name, ofEveryPolicy, ofStage } from "./instruments.ts"

type RegistryEntry = NonNullable<ReturnType<Metric.MetricRegistry["get"]>>

// Only the registry is taken from the caller, whose own metric attributes must not become our labels.
const contextOf = (registry: Metric.MetricRegistry): Context.Context<never> =>
  Context.make(Metric.MetricRegistry, registry)

const newEntry = (metric: Metric.Metric<number, unknown>): readonly [string, RegistryEntry] => {
  const scratch: Metric.MetricRegistry = new Map()
  metric.valueUnsafe(contextOf(scratch))
  // A property name is interned, so that looking it up compares no characters, whoever made the entry.
  return Object.entries(Object.fromEntries(scratch))[0]!
}

/** One metric with one set of labels. It goes straight to its entry in the registry, which is much cheaper. */
interface Series {
  readonly key: string
  readonly make: () => RegistryEntry
}

const ignore = (): void => {}

export class PolicyMetrics {
  private readonly policy: string
  private readonly registry: Metric.MetricRegistry
  private readonly context: Context.Context<never>
  private readonly series = new Map<string, Series>()
  private readonly stages = new Set<string>()
  private readonly known = new WeakSet<Measured>()
  private readonly gauged = new WeakList<Gauged>()
  private readonly clocks = new WeakMap<Gauged, Env>()
  /** Those that every call touches. */
  private readonly usual: Readonly<Record<"calls" | "call" | "attempts" | "attempt", Series>>

  constructor(policy: string, registry: Metric.MetricRegistry) {
    this.policy = policy
    this.registry = registry
    this.context = contextOf(registry)
    for (const id of ofEveryPolicy()) this.of(...id)
    this.usual = {
      calls: this.of("calls", "success"),
      call: this.of("call.duration"),
      attempts: this.of("attempts", "success"),
      attempt: this.of("attempt.duration")
    }
  }

  /** Starts the series of a policy's stages at zero, and adds its state to the gauges. */
  track(measured: Measured, env: Env): void {
    if (!this.registry.has(this.usual.calls.key)) this.restore()
    if (this.known.has(measured)) return
    this.known.add(measured)
    for (const { gauged, isShared = false, stage } of measured.parts) {
      const kind = `${stage} ${isShared}`
      if (!this.stages.has(kind)) for (const id of ofStage(stage, isShared)) this.of(...id)
      this.stages.add(kind)
      if (gauged?.levels === undefined) continue
      this.gauged.add(gauged)
      this.clocks.set(gauged, envOf(Context.make(Clock.Clock, env.getRef(Clock.Clock))))
    }
  }

  record(name: Name, value: number, ...labels: Array<string>): void {
    this.update(this.of(name, ...labels), value)
  }

  callEnded(outcome: Outcome, millis: number): void {
    this.update(outcome === "success" ? this.usual.calls : this.of("calls", outcome), 1)
    this.update(this.usual.call, millis / 1000)
  }

  attemptEnded(outcome: Outcome, millis: number): void {
    this.update(outcome === "success" ? this.usual.attempts : this.of("attempts", outcome), 1)
    this.update(this.usual.attempt, millis / 1000)
  }

  private update(series: Series, value: number): void {
    const entry = this.registry.get(series.key) ?? this.restore().get(series.key)!
    entry.hooks.update(value, this.context)
  }

  /** Puts back the series that the user has cleared from the registry. */
  private restore(): Metric.MetricRegistry {
    for (const { key, make } of this.series.values()) if (!this.registry.has(key)) this.registry.set(key, make())
    return this.registry
  }

  private sum(level: keyof Levels): number {
    return this.gauged
      .list()
      .reduce((sum, each) => sum + (each.retired ? 0 : (each.levels!(this.clocks.get(each)!)[level] ?? 0)), 0)
  }

  private of(name: Name, ...labels: Array<string>): Series {
    const id = `${name} ${labels.join(" ")}`
    return this.series.get(id) ?? this.add(id, name, labels)
  }

  private add(id: string, name: Name, labels: ReadonlyArray<string>): Series {
    const metric = metricOf(name, this.policy, labels)
    const [key, first] = newEntry(metric)
    // A gauge is read from the live policies, so that it cannot go stale.
    const level = (labels[0] ?? name) as keyof Levels
    const make =
      instruments[name][0] === "gauge"
        ? (): RegistryEntry => ({
            ...first,
            hooks: { get: () => ({ value: this.sum(level) }), update: ignore, modify: ignore }
          })
        : (): RegistryEntry => newEntry(metric)[1]
    const series = { key, make }
    this.series.set(id, series)
    if (!this.registry.has(key)) this.registry.set(key, make())
    return series
  }
}
