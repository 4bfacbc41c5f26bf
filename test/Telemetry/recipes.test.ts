import { MeterProvider, MetricReader } from "@opentelemetry/sdk-metrics"
import parsePrometheus from "parse-prometheus-text-format"
import { pino } from "pino"
import { Counter } from "prom-client"
import { expect, it } from "vitest"
import { Resilience } from "../../src/index.ts"
import { boom, caught } from "../support/index.ts"
import { recipe } from "../support/recipes.ts"

const trip = (name, options) =>
  caught(
    Resilience.toPromise({ name, circuitBreaker: { consecutiveFailures: 1 } }, options).execute(() =>
      Promise.reject(boom)
    )
  )

it("prom-client's metrics and ours make one page", async () => {
  const { metricsPage } = await recipe("telemetry.md", "prom-client")
  new Counter({ name: "orders_total", help: "Orders" }).inc()
  await trip("prom", { telemetry: { metrics: true } })
  expect(parsePrometheus(await metricsPage()).map(({ name }) => name)).toEqual(
    expect.arrayContaining(["orders_total", "resilience_calls_total"])
  )
})

it("pino gets the level, message and fields", async () => {
  const { logTo } = await recipe("telemetry.md", "pino")
  const lines: Array<unknown> = []
  await trip("pino", { telemetry: { logs: logTo(pino({}, { write: (line) => lines.push(JSON.parse(line)) })) } })
  expect(lines).toMatchObject([{ level: 40, msg: "Circuit opened", policy: "pino", error: "Error: boom" }])
})

it("a MeterProvider gets counters, gauges and durations", async () => {
  const { reportTo } = await recipe("telemetry.md", "MeterProvider")
  const reader = new (class extends MetricReader {
    async onForceFlush() {}
    async onShutdown() {}
  })()
  const client = Resilience.toPromise(
    { name: "otel", circuitBreaker: { consecutiveFailures: 1 } },
    reportTo(new MeterProvider({ readers: [reader] }))
  )
  await caught(client.execute(() => Promise.reject(boom)))
  const { metrics } = (await reader.collect()).resourceMetrics.scopeMetrics[0]!
  const values = (name) =>
    (metrics.find(({ descriptor }) => descriptor.name === `resilience.${name}`)!.dataPoints as Array<any>)
      .filter(({ attributes }) => attributes.policy === "otel")
      .map(({ value }) => value.count ?? value)
  expect(["calls", "circuit.state", "call.duration"].map(values)).toEqual([[0, 1, 0, 0, 0], [1, 0, 0], [1]])
  await client.dispose()
})
