import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as PrometheusMetrics from "effect/observability/PrometheusMetrics"
import { joinCopies } from "./metrics/index.ts"
import { instruments, type Name, prometheusName } from "./metrics/instruments.ts"

const metricNameMapper = (id: string): string => {
  const name = id.slice("resilience.".length)
  return id.startsWith("resilience.") && Object.hasOwn(instruments, name) ? prometheusName(name as Name) : id
}

/** The metrics of every client with `metrics` telemetry on, and any other Effect metrics, in Prometheus's text format. */
export const prometheusText = (): string => {
  joinCopies()
  return PrometheusMetrics.formatUnsafe(Context.empty(), { metricNameMapper })
}

/** `prometheusText`, from the `MetricRegistry` that the Effect runs with. */
export const prometheusEffect: Effect.Effect<string> = Effect.andThen(
  Effect.sync(joinCopies),
  PrometheusMetrics.format({ metricNameMapper })
)

/** The `Content-Type` to serve that text with. */
export const prometheusContentType = "text/plain; version=0.0.4; charset=utf-8"
