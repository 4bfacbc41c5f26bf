import type * as Layer from "effect/Layer"
import * as O from "../internal/options/options.ts"
import type { Sink } from "./hub.ts"
import { type LogEntry, type LogOptions, logsSink } from "./logs.ts"
import { metrics as metricsKind, type MetricsOptions, metricsSinks } from "./metrics/index.ts"
import { type Redact, redactorOf } from "./redact.ts"
import { Statistics } from "./statistics.ts"
import { sinkLayer } from "./subscribe.ts"
import { type OpenTelemetryApi, type TraceOptions, tracesSink } from "./traces.ts"

/** Which telemetry is on. What is left out is off. */
export interface TelemetryOptions {
  /** Counts calls and decisions. `true` is for Effect's registry, which `prometheusText` shows. Default: off. */
  readonly metrics?: boolean | MetricsOptions | undefined
  /** Makes a span for each call and each try. Default: off. */
  readonly traces?: boolean | TraceOptions | undefined
  /** Logs changes of state, such as a circuit that opens. Default: off. */
  readonly logs?: boolean | LogOptions | undefined
  /** Adds recent traffic to health reports. Default: off. */
  readonly health?: boolean | undefined
  /** Hides keys and error messages in logs, spans and health. A function gives the text to show in their place. Default: off. */
  readonly redact?: boolean | Redact | undefined
}

const openTelemetry = O.code<OpenTelemetryApi>(
  'the module "@opentelemetry/api"',
  (value) => typeof (value as Partial<OpenTelemetryApi> | null)?.trace?.getTracer === "function"
)

export const telemetry: O.Kind<TelemetryOptions> = O.struct({
  metrics: metricsKind,
  traces: O.orBoolean(O.struct({ openTelemetry })),
  logs: O.orBoolean(
    O.struct({ logger: O.callback<(entry: LogEntry) => unknown>(), include: O.choice("changes", "decisions") })
  ),
  health: O.boolean,
  redact: O.orBoolean(O.callback<Redact>())
})

const everything: TelemetryOptions = { metrics: true, traces: true, logs: true, health: true }

export const sinksOf = ({
  health,
  logs,
  metrics,
  redact,
  traces
}: TelemetryOptions = everything): ReadonlyArray<Sink> => [
  ...(metrics ? metricsSinks(metrics) : []),
  ...(traces ? [tracesSink(traces === true ? {} : traces)] : []),
  ...(logs ? [logsSink(logs === true ? {} : logs)] : []),
  ...(health ? [new Statistics()] : []),
  ...(redact ? [{ receive: () => {}, redactor: redactorOf(redact) }] : [])
]

/**
 * Turns events into metrics, spans, logs and health. Without options, all four are on.
 *
 * @example
 * program.pipe(Effect.provide(TelemetryLayer({ metrics: true, logs: true })))
 */
export const TelemetryLayer = (options: TelemetryOptions = everything): Layer.Layer<never> => {
  const given = telemetry.read(options, "telemetry")
  return sinkLayer(() => sinksOf(given))
}
