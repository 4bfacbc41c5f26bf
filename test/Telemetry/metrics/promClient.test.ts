import { spawnSync } from "node:child_process"
import { Effect } from "effect"
import { AggregatorRegistry, Counter, Registry } from "prom-client"
import { expect, it, onTestFinished } from "vitest"
import { Resilience, TelemetryLayer } from "../../../src/index.ts"
import { names, prometheusName } from "../../../src/Telemetry/metrics/instruments.ts"
import { prometheusText } from "../../../src/Telemetry/prometheus.ts"
import { boom, ok, virtualTime } from "../../support/index.ts"
import { busyClient } from "./support.ts"

/** Each sample's value, by its name and its labels in order. Effect's histograms have a `unit` besides. */
const samplesIn = (text) =>
  Object.fromEntries(
    [...text.matchAll(/^(\w+)\{(.*)\} (\S+)$/gm)].map(([, name, labels, value]) => [
      `${name}{${labels
        .split(",")
        .filter((label) => label !== 'unit="s"')
        .toSorted()}}`,
      Number(value)
    ])
  )

const SUCCESSES = 'resilience_calls_total{outcome="success",policy="users"}'
const OPEN = 'resilience_circuit_state{policy="users",state="open"}'
const scrape = async (registry) => samplesIn(await registry.metrics())

it("our series join the app's, with its default labels, and promtool accepts the page", async () => {
  const registry = new Registry()
  registry.setDefaultLabels({ app: "shop" })
  new Counter({ name: "orders_total", help: "Orders", registers: [registry] }).inc()
  await busyClient({ registry }, 'a "b" \\')
  const text = await registry.metrics()
  const series = Object.keys(samplesIn(text))
  expect(series).toContain('orders_total{app="shop"}')
  expect(series).toContain(String.raw`resilience_call_duration_seconds_count{app="shop",policy="a \"b\" \\"}`)
  expect(series.filter((each) => !each.includes('app="shop"'))).toEqual([])
  expect(spawnSync("promtool", ["check", "metrics"], { input: text, encoding: "utf8" })).toMatchObject({
    stderr: "",
    status: 0
  })
})

it("OpenMetrics has one EOF and one _total, at every scrape", async () => {
  const registry: any = new Registry()
  registry.setContentType(Registry.OPENMETRICS_CONTENT_TYPE)
  const client = await busyClient({ registry })
  for (const _ of [1, 2]) {
    const text = await registry.metrics()
    expect(text.slice(text.indexOf("# EOF"))).toBe("# EOF\n")
    expect(text).toContain("# TYPE resilience_calls counter")
    expect(samplesIn(text)).toMatchObject({ [SUCCESSES]: 2, [OPEN]: 1 })
  }
  await client.dispose()
  expect(registry.getMetricsAsArray()).toEqual([])
})

it("every metric is as prometheusText gives it for the same traffic", async () => {
  const registry = new Registry()
  for (const metrics of [{ registry }, true]) {
    const { advance, layer, sleep } = await virtualTime()
    const client = Resilience.toPromise(
      {
        name: "same",
        fallback: "guest",
        cache: { ttl: "1h" },
        retry: { retries: 1, backoff: { type: "constant", delay: 10 } },
        circuitBreaker: { consecutiveFailures: 4 },
        bulkhead: { concurrency: 1, queue: 1 },
        timeout: 1000
      },
      { layer, telemetry: { metrics } }
    )
    onTestFinished(client.dispose)
    const call = (millis, cacheKey) =>
      client.execute(() => (millis ? sleep(millis) : Promise.reject(boom)), { cacheKey })
    for (const round of [[2], [2], [250, 900, 901], [5000], [0], [3]]) {
      const calls = Promise.all(round.map((millis) => call(millis, String(millis))))
      for (const step of [2, 8, 240, 750, 10, 140, 860]) await advance(step)
      await calls
    }
  }
  const ours = await scrape(registry)
  expect(ours).toEqual(samplesIn(prometheusText()))
  const moved = Object.keys(ours).filter((series) => ours[series] > 0)
  for (const name of [
    "retries",
    "timeouts",
    "fallbacks",
    "rejections",
    "wait_duration",
    "circuit_state",
    "cache_reads"
  ])
    expect(moved.join()).toContain(`resilience_${name}`)
  expect(registry.getMetricsAsArray().map(({ name }) => name)).toEqual(names.map(prometheusName))
})

it("a cluster adds up its workers", async () => {
  const workers = [new Registry(), new Registry()]
  for (const registry of workers) await busyClient({ registry })
  const all = AggregatorRegistry.aggregate(await Promise.all(workers.map((each) => each.getMetricsAsJSON())))
  expect(await scrape(all)).toMatchObject({
    [SUCCESSES]: 4,
    'resilience_call_duration_seconds_bucket{le="0.5",policy="users"}': 4
  })
})

it("resetMetrics zeroes counters and histograms, and leaves gauges true", async () => {
  const registry = new Registry()
  await busyClient({ registry })
  registry.resetMetrics()
  expect(Object.entries(await scrape(registry)).filter(([, value]) => value !== 0)).toEqual([
    [OPEN, 1],
    ['resilience_bulkhead_limit{policy="users"}', 3]
  ])
})

it("our metrics come back with the next call after clear", async () => {
  const registry = new Registry()
  const client = await busyClient({ registry })
  registry.clear()
  await Promise.allSettled([client.execute(() => 1)])
  expect(await scrape(registry)).toMatchObject({
    [OPEN]: 1,
    'resilience_calls_total{outcome="rejected",policy="users"}': 1
  })
})

it("they leave with the last client, and a later one brings them back", async () => {
  const registry = new Registry()
  const own = new Counter({ name: "orders_total", help: "Orders", registers: [registry] })
  const [first, second] = [await busyClient({ registry }), await busyClient({ registry })]
  for (const _ of [1, 2]) await first.dispose()
  expect(await scrape(registry)).toMatchObject({ [SUCCESSES]: 4, [OPEN]: 1 })
  await second.dispose()
  expect(registry.getMetricsAsArray()).toEqual([own])
  await busyClient({ registry })
  expect(await scrape(registry)).toMatchObject({ [OPEN]: 1 })
})

it("a layer has them for as long as it lives", async () => {
  const registry = new Registry()
  const during = await Resilience.standard({ name: "users" })(ok).pipe(
    Effect.andThen(Effect.promise(() => scrape(registry))),
    Effect.provide(TelemetryLayer({ metrics: { registry } })),
    Effect.runPromise
  )
  expect([during[SUCCESSES], registry.getMetricsAsArray()]).toEqual([1, []])
})

it("a name that the app has taken is refused, and the registry is left as it was", async () => {
  const registry = new Registry()
  const own = new Counter({ name: "resilience_retries_total", help: "Mine", registers: [registry] })
  await expect(busyClient({ registry })).rejects.toThrow(/telemetry\.metrics\.registry.*resilience_retries_total/)
  expect(registry.getMetricsAsArray()).toEqual([own])
  registry.clear()
  await busyClient({ registry })
  expect(await scrape(registry)).toMatchObject({ [SUCCESSES]: 2 })
})

it.each([
  [{}, "true, { registry } or { meter }"],
  [{ registry: new Map() }, "a prom-client Registry"],
  [{ meter: new Registry() }, "an OpenTelemetry Meter"]
])("bad metrics options are refused, case %#", (metrics: any, message) =>
  expect(() => Resilience.toPromise({}, { telemetry: { metrics } })).toThrow(message)
)
