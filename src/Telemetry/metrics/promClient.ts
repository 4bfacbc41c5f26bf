/** Keeps series in the app's prom-client registry, which adds its default labels and picks the format. */
import { invalid } from "../../internal/options/invalid.ts"
import { boundaries, instruments, type Labels, type Name, names, prometheusName } from "./instruments.ts"
import type { Backend, Series } from "./meter.ts"

/** A prom-client `Registry`, such as its `register`. */
export interface PrometheusRegistry {
  registerMetric(metric: never): void
  getSingleMetric(name: string): unknown
  removeSingleMetric(name: string): void
}

interface Sample {
  readonly labels: Readonly<Record<string, string | number>>
  readonly value: number
  readonly metricName?: string
}

/** What a registry needs of a metric. */
class Family {
  /** For OpenMetrics, the registry takes `_total` off this. */
  name: string
  readonly help: string
  readonly type: string
  readonly aggregator = "sum"
  readonly members: Array<{ samples(): ReadonlyArray<Sample>; reset?(): void }> = []

  constructor(name: Name) {
    this.name = prometheusName(name)
    ;[this.type, this.help] = instruments[name]
  }

  async get(): Promise<object> {
    const { aggregator, help, members, name, type } = this
    return { aggregator, help, name, type, values: members.flatMap((member) => member.samples()) }
  }

  reset(): void {
    for (const member of this.members) member.reset?.()
  }
}

export class PromClient implements Backend {
  private readonly registry: PrometheusRegistry
  private readonly families = new Map(names.map((name) => [name, new Family(name)]))
  private isAttached = false

  constructor(registry: PrometheusRegistry) {
    this.registry = registry
  }

  series(name: Name, labels: Labels): Series {
    const family = this.families.get(name)!
    let sum = 0
    if (family.type === "counter") {
      family.members.push({ samples: () => [{ labels, value: sum }], reset: () => void (sum = 0) })
      return (value) => void (sum += value)
    }
    const bounds = [...boundaries, Infinity]
    const counts = bounds.map(() => 0)
    const samples = (): ReadonlyArray<Sample> => {
      let count = 0
      const buckets = bounds.map((le, index) => ({
        metricName: `${family.name}_bucket`,
        labels: { le: le === Infinity ? "+Inf" : le, ...labels },
        value: (count += counts[index]!)
      }))
      return [
        ...buckets,
        { metricName: `${family.name}_sum`, labels, value: sum },
        { metricName: `${family.name}_count`, labels, value: count }
      ]
    }
    family.members.push({ samples, reset: () => void (counts.fill(0), (sum = 0)) })
    return (value) => {
      counts[bounds.findIndex((bound) => value <= bound)]!++
      sum += value
    }
  }

  gauge(name: Name, labels: Labels, read: () => number): void {
    this.families.get(name)!.members.push({ samples: () => [{ labels, value: read() }] })
  }

  restore(): void {
    if (this.isAttached && this.registry.getSingleMetric("resilience_calls_total") === undefined) this.register()
  }

  attach(): () => void {
    const { families, registry } = this
    const taken = names.map(prometheusName).find((name) => registry.getSingleMetric(name) !== undefined)
    if (taken !== undefined)
      throw invalid("telemetry.metrics.registry", taken, "a registry that has no metric of this name yet")
    this.isAttached = true
    this.register()
    return () => {
      this.isAttached = false
      for (const [name, family] of families)
        if (registry.getSingleMetric(prometheusName(name)) === family) registry.removeSingleMetric(prometheusName(name))
    }
  }

  private register(): void {
    for (const [name, family] of this.families) {
      family.name = prometheusName(name)
      if (this.registry.getSingleMetric(family.name) === undefined) this.registry.registerMetric(family as never)
    }
  }
}
