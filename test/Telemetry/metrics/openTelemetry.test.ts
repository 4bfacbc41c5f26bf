import { AggregationTemporality, MeterProvider, MetricReader } from "@opentelemetry/sdk-metrics"
import { Registry } from "prom-client"
import { expect, it } from "vitest"
import { busyClient } from "./support.ts"

class Reader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

const sdk = (temporality = AggregationTemporality.CUMULATIVE) => {
  const reader = new Reader({ aggregationTemporalitySelector: () => temporality })
  const collect = async (): Promise<any> => {
    const { errors, resourceMetrics } = await reader.collect()
    expect(errors).toEqual([])
    const all = resourceMetrics.scopeMetrics.flatMap(({ metrics }) => metrics)
    return Object.fromEntries(all.map((metric) => [metric.descriptor.name.replace("resilience.", ""), metric]))
  }
  return { collect, meter: new MeterProvider({ readers: [reader] }).getMeter("shop") }
}

const values = (metric) => metric?.dataPoints.map(({ value }) => value) ?? []

it("2 ms and 900 ms are in different buckets, of seconds", async () => {
  const { collect, meter } = sdk()
  await busyClient({ meter })
  const metrics = await collect()
  for (const metric of [metrics["call.duration"], metrics["attempt.duration"]]) {
    const [{ buckets, sum }] = values(metric)
    expect(buckets.boundaries.filter((_, index) => buckets.counts[index] > 0)).toEqual([0.001, 0.005, 1])
    expect([metric.descriptor.unit, sum]).toEqual(["s", 0.902])
  }
})

it("counters start at zero, and have their labels", async () => {
  const { collect, meter } = sdk()
  await busyClient({ meter })
  const { calls } = await collect()
  expect([calls.isMonotonic, values(calls)]).toEqual([true, [2, 1, 0, 0, 0]])
  expect(calls.dataPoints[1].attributes).toEqual({ policy: "users", outcome: "failure" })
})

it("gauges are read at each collection, over the clients of one name", async () => {
  const { collect, meter } = sdk()
  const [first, second] = [await busyClient({ meter }), await busyClient({ meter })]
  const gauges = async () => {
    const metrics = await collect()
    return [values(metrics["circuit.state"])[0], values(metrics["bulkhead.limit"])[0]]
  }
  expect(await gauges()).toEqual([2, 6])
  await first.circuitBreaker.reset()
  expect(await gauges()).toEqual([1, 6])
  await second.dispose()
  expect(await gauges()).toEqual([0, 3])
})

it.each(["CUMULATIVE", "DELTA"] as const)("no circuit stays open after the last dispose: %s", async (temporality) => {
  const { collect, meter } = sdk(AggregationTemporality[temporality])
  const client = await busyClient({ meter })
  expect(values((await collect())["circuit.state"])).toEqual([1, 0, 0])
  await client.dispose()
  expect(values((await collect())["circuit.state"])).not.toContain(1)
  await busyClient({ meter })
  expect(values((await collect())["circuit.state"])).toEqual([1, 0, 0])
})

it("a meter and a registry can be given together", async () => {
  const [{ collect, meter }, registry] = [sdk(), new Registry()]
  await busyClient({ meter, registry })
  expect(values((await collect()).calls)[0]).toBe(2)
  expect(await registry.metrics()).toContain('resilience_calls_total{policy="users",outcome="success"} 2')
})
