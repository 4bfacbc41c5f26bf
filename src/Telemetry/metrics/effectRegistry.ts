/** Keeps series in Effect's `MetricRegistry`. */
import * as Context from "effect/Context"
import * as Metric from "effect/Metric"
import { WeakList } from "../../internal/collections/weakList.ts"
import { boundaries, instruments, type Labels, type Name } from "./instruments.ts"
import type { Backend, Series } from "./meter.ts"

type Entry = NonNullable<ReturnType<Metric.MetricRegistry["get"]>>

// Only the registry is taken from the caller, whose own metric attributes must not become our labels.
const contextOf = (registry: Metric.MetricRegistry): Context.Context<never> =>
  Context.make(Metric.MetricRegistry, registry)

const metricOf = (name: Name, attributes: Labels): Metric.Metric<number, unknown> => {
  const [[type, description], id] = [instruments[name], `resilience.${name}`]
  if (type === "gauge") return Metric.gauge(id, { description, attributes })
  if (type === "counter") return Metric.counter(id, { description, attributes, incremental: true })
  return Metric.histogram(id, {
    description,
    attributes: { ...attributes, unit: "s" },
    boundaries: [...boundaries, Infinity]
  })
}

const newEntry = (metric: Metric.Metric<number, unknown>): readonly [string, Entry] => {
  const scratch: Metric.MetricRegistry = new Map()
  metric.valueUnsafe(contextOf(scratch))
  // A property name is interned, so that looking it up compares no characters, whoever made the entry.
  return Object.entries(Object.fromEntries(scratch))[0]!
}

const ignore = (): void => {}

export class EffectRegistry implements Backend {
  private readonly registry: Metric.MetricRegistry
  private readonly context: Context.Context<never>
  /** The default registries of other copies of Effect. They show the same entries. */
  private readonly mirrors = new WeakList<Metric.MetricRegistry>()
  private readonly makers = new Map<string, () => Entry>()
  private firstKey: string | undefined

  constructor(registry: Metric.MetricRegistry) {
    this.registry = registry
    this.context = contextOf(registry)
  }

  /** It goes straight to its entry in the registry, which is much cheaper than `Metric.update`. */
  series(name: Name, labels: Labels): Series {
    const metric = metricOf(name, labels)
    const [key] = newEntry(metric)
    this.add(key, () => newEntry(metric)[1])
    return (value) => {
      if (!this.registry.has(key)) this.placeAll()
      this.registry.get(key)!.hooks.update(value, this.context)
    }
  }

  gauge(name: Name, labels: Labels, read: () => number): void {
    const [key, entry] = newEntry(metricOf(name, labels))
    this.add(key, () => ({ ...entry, hooks: { get: () => ({ value: read() }), update: ignore, modify: ignore } }))
  }

  restore(): void {
    if (!this.registry.has(this.firstKey!)) this.placeAll()
  }

  showIn(mirror: Metric.MetricRegistry): void {
    if (mirror === this.registry) return
    this.mirrors.add(mirror)
    this.placeAll()
  }

  private add(key: string, make: () => Entry): void {
    this.firstKey ??= key
    this.makers.set(key, make)
    this.place(key)
  }

  private place(key: string): void {
    const entry = this.registry.get(key) ?? this.makers.get(key)!()
    for (const each of [this.registry, ...this.mirrors.list()]) each.set(key, entry)
  }

  private placeAll(): void {
    for (const key of this.makers.keys()) this.place(key)
  }
}
