/** The `metrics` option, and the sink for each place that metrics can go. */
import * as Context from "effect/Context"
import * as Metric from "effect/Metric"
import { invalid } from "../../internal/options/invalid.ts"
import * as O from "../../internal/options/options.ts"
import { processWide } from "../../internal/platform/copies.ts"
import type { Env } from "../../internal/platform/env.ts"
import type { MetricsSink } from "../hub.ts"
import { EffectRegistry } from "./effectRegistry.ts"
import type { Backend } from "./meter.ts"
import { OpenTelemetry, type OpenTelemetryMeter } from "./openTelemetry.ts"
import { PromClient, type PrometheusRegistry } from "./promClient.ts"
import { sinkFor } from "./sink.ts"

/** Where metrics go, in place of Effect's registry. */
export interface MetricsOptions {
  /** Your prom-client registry. Our metrics leave it when the last policy that uses it is disposed. Default: none. */
  readonly registry?: PrometheusRegistry | undefined
  /** Your OpenTelemetry meter. Default: none. */
  readonly meter?: OpenTelemetryMeter | undefined
}

const having = <T>(allowed: string, ...methods: ReadonlyArray<keyof T & string>): O.Kind<T> =>
  O.code(allowed, (value) => methods.every((name) => typeof (Object(value) as T)[name] === "function"))

const places = O.struct({
  registry: having<PrometheusRegistry>("a prom-client Registry", "registerMetric", "getSingleMetric"),
  meter: having<OpenTelemetryMeter>("an OpenTelemetry Meter, as getMeter gives", "createCounter", "createHistogram")
})

export const metrics = O.orBoolean<MetricsOptions>({
  shape: places.shape,
  read: (value, path) => {
    const given = places.read(value, path)
    if ((given.registry ?? given.meter) === undefined) throw invalid(path, value, "true, { registry } or { meter }")
    return given
  }
})

interface Shared {
  readonly sinks: WeakMap<object, MetricsSink>
  /** The default registry of the first copy of Effect that had metrics. */
  usual?: { readonly backend: EffectRegistry; readonly sink: MetricsSink }
}

const shared = /* @__PURE__ */ processWide<Shared>("metrics/1", () => ({ sinks: new WeakMap() }))

const sinkIn = <Place extends object>(place: Place, Of: new (place: Place) => Backend): MetricsSink => {
  if (!shared.sinks.has(place)) shared.sinks.set(place, sinkFor(new Of(place)))
  return shared.sinks.get(place)!
}

/** Has this copy's default registry show the metrics of all copies. */
export const joinCopies = (): void => {
  const registry = Context.get(Context.empty(), Metric.MetricRegistry)
  if (shared.sinks.has(registry)) return
  if (shared.usual === undefined) {
    const backend = new EffectRegistry(registry)
    shared.usual = { backend, sink: sinkFor(backend) }
  }
  shared.usual.backend.showIn(registry)
  shared.sinks.set(registry, shared.usual.sink)
}

const sinkOf = (env: Env): MetricsSink => sinkIn(env.getRef(Metric.MetricRegistry), EffectRegistry)

/** For the registry that each call runs with. */
const effectSink: MetricsSink = {
  track: (measured, env) => sinkOf(env).track(measured, env),
  receive: (event, env) => sinkOf(env).receive(event, env, undefined),
  dropped: (event, env) => sinkOf(env).dropped(event, env),
  attach: () => (joinCopies(), () => {})
}

export const metricsSinks = (given: true | MetricsOptions): ReadonlyArray<MetricsSink> =>
  given === true
    ? [effectSink]
    : [given.registry && sinkIn(given.registry, PromClient), given.meter && sinkIn(given.meter, OpenTelemetry)].filter(
        (sink) => sink !== undefined
      )
