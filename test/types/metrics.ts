/** Compiled, never run: see types.test.ts. */
import { metrics } from "@opentelemetry/api"
import { MeterProvider } from "@opentelemetry/sdk-metrics"
import { AggregatorRegistry, type OpenMetricsContentType, register, Registry } from "prom-client"
import { Resilience, TelemetryLayer } from "../../src/index.ts"

Resilience.toPromise({}, { telemetry: { metrics: { registry: register, meter: metrics.getMeter("shop") } } })
TelemetryLayer({ metrics: { registry: new Registry<OpenMetricsContentType>() } })
TelemetryLayer({ metrics: { registry: new AggregatorRegistry() } })
TelemetryLayer({ metrics: { meter: new MeterProvider().getMeter("shop") } })

// @ts-expect-error A provider is not a meter.
TelemetryLayer({ metrics: { meter: new MeterProvider() } })
// @ts-expect-error A meter is not a registry.
TelemetryLayer({ metrics: { registry: metrics.getMeter("shop") } })
