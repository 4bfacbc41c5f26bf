import { readFileSync } from "node:fs"
import { describe, expect, it, onTestFinished } from "@effect/vitest"
import * as api from "@opentelemetry/api"
import { AsyncLocalStorageContextManager } from "@opentelemetry/context-async-hooks"
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from "@opentelemetry/sdk-trace-base"
import { Deferred, Effect, Fiber, Layer, Logger, Metric, References, Stream } from "effect"
import { FetchHttpClient } from "effect/http"
import { Otlp } from "effect/observability"
import parsePrometheus from "parse-prometheus-text-format"
import { resilientFetch } from "../../src/Http/client/fetch.ts"
import { CircuitBreakerLayer, EventsLayer, Resilience, TelemetryLayer } from "../../src/index.ts"
import { instruments } from "../../src/Telemetry/metrics/instruments.ts"
import { prometheusEffect, prometheusText } from "../../src/Telemetry/prometheus.ts"
import { serve, statuses } from "../support/http.ts"
import {
  advance,
  after,
  boom,
  failing,
  never,
  ok,
  outcome,
  settle,
  start,
  startMany,
  tags,
  tally,
  times
} from "../support/index.ts"

const backoff = { type: "immediate" } as const
const ownRegistry = () => Layer.succeed(Metric.MetricRegistry, new Map())

/** The samples of one policy, by metric name and label values. */
const samples = (text, policy) =>
  Object.fromEntries(
    parsePrometheus(text).flatMap(({ metrics, name }) =>
      metrics
        .filter(({ labels }) => labels?.policy === policy)
        .map(({ labels: { policy: _name, ...labels }, value }) => [
          [name.replace("resilience_", ""), ...Object.values(labels)].join(" "),
          Number(value)
        ])
    )
  )

it("the docs list every event and every metric", () => {
  const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), "utf8")
  const events = [...read("src/Telemetry/Event.ts").matchAll(/^ {2}([A-Z]\w+):/gm)].map(([, name]) => name)
  expect(events).toContain("Reconfigured")
  expect(
    [...events, ...Object.keys(instruments)].filter((name) => !read("docs/telemetry.md").includes(`\`${name}\``))
  ).toEqual([])
})

describe("metrics", () => {
  it("Prometheus text parses independently, with any text in a name, and counts what the server saw", async () => {
    const name = 'we"ird\\na\nme {x="1"}'
    const { seen, url } = await serve((response, n) => response.writeHead(n % 3 === 0 || n > 30 ? 503 : 200).end())
    const wrapped = resilientFetch(
      { name, retry: { backoff }, circuitBreaker: { consecutiveFailures: 5, openFor: "1h" } },
      { telemetry: { metrics: true } }
    )
    for (let call = 0; call < 25; call++) await wrapped(`${url}/?secret`).catch(() => {})
    const text = prometheusText()
    expect(seen).toHaveLength(34)
    expect(samples(text, name)).toMatchObject({
      "attempts_total success": 20,
      "attempts_total failure": 14,
      "calls_total success": 20,
      "calls_total failure": 1,
      "calls_total rejected": 4,
      retries_total: 13,
      "rejections_total circuitBreaker open": 4,
      "circuit_state open": 1,
      "circuit_transitions_total open": 1,
      bulkhead_running: 0,
      bulkhead_limit: 256
    })
    expect(text).toMatch(/resilience_attempt_duration_seconds_count\{.*\} 34\n/)
    expect(text.match(/resilience_attempt_duration_seconds_bucket\{.*le="\+Inf"/g)).toHaveLength(1)
    expect(text).not.toMatch(/secret|127\.0\.0\.1/)
  })

  it.effect("every kind of decision is counted, and keys add no series", () =>
    Effect.gen(function* () {
      const run = (spec, effect, options?) => start(Resilience.standard({ name: "p", ...spec })(effect, options))
      const queue = Resilience.standard({ name: "p", bulkhead: { concurrency: 1, queue: 5 } })
      yield* startMany(3, () => queue(Effect.never))
      yield* run(
        { hedge: { delay: 5 } },
        Effect.flatMap(Resilience.attempt, (n) => after(n === 1 ? 50 : 1))
      )
      yield* run({ timeout: 5, fallback: 1, retry: { budget: { minimum: 0 } } }, Effect.never)
      const cached = Resilience.standard({
        name: "p",
        cache: { ttl: "1s" },
        rateLimit: { limit: 1, per: 10, maxWait: 10 }
      })
      yield* startMany(4, (index) => cached(ok, { cacheKey: "aabc"[index] }))
      yield* advance(100)
      const text = yield* prometheusEffect
      expect(samples(text, "p")).toMatchObject({
        bulkhead_running: 1,
        bulkhead_queued: 2,
        hedges_total: 1,
        hedge_wins_total: 1,
        timeouts_total: 1,
        fallbacks_total: 1,
        "budget_denials_total retry": 1,
        "cache_reads_total hit": 1,
        "cache_reads_total miss": 3,
        "rejections_total rateLimit limit": 1
      })
      expect(text).toMatch(/resilience_wait_duration_seconds_sum\{.*rateLimit.*\} 0.01\n/)
      yield* Effect.forEach(Array(500).keys(), (key) => queue(ok, { key: String(key) }))
      expect((yield* prometheusEffect).split("\n")).toHaveLength(text.split("\n").length)
    }).pipe(Effect.provide(Layer.mergeAll(TelemetryLayer({ metrics: true }), ownRegistry())))
  )
})

describe("traces", () => {
  it("OTLP metrics and spans arrive on loopback, under the caller's span, equal to what the server saw", async () => {
    const collector = await serve(statuses(200))
    const { seen, url } = await serve(statuses(503, 503, 200))
    const call = Effect.filterOrFail(
      Effect.promise(() => fetch(url)),
      (response) => response.ok,
      () => boom
    ).pipe(Resilience.retry({ name: "users", backoff }), Effect.withSpan("request"))
    const exporter = Layer.provide(
      Otlp.layerJson({ baseUrl: collector.url, resource: { serviceName: "test" } }),
      FetchHttpClient.layer
    )
    await Effect.runPromise(call.pipe(Effect.provide([TelemetryLayer(), exporter]), Effect.provide(ownRegistry())))
    const received = (path) =>
      collector.seen.filter((request) => request.url === path).map(({ body }) => JSON.parse(body))
    const spans = received("/v1/traces").flatMap((batch) => batch.resourceSpans[0].scopeSpans[0].spans)
    const [request, whole] = ["request", "resilience.call"].map((name) => spans.find((span) => span.name === name))
    expect([whole.parentSpanId, whole.events.map(({ name }) => name)]).toEqual([
      request.spanId,
      ["RetryScheduled", "RetryScheduled"]
    ])
    expect(
      spans.filter(
        (span) =>
          span.name === "resilience.attempt" && span.parentSpanId === whole.spanId && span.traceId === request.traceId
      )
    ).toHaveLength(seen.length)
    const metrics = received("/v1/metrics").at(-1).resourceMetrics[0].scopeMetrics[0].metrics
    const named = (name) => metrics.find((metric) => metric.name === name)
    expect(
      named("resilience.attempts").sum.dataPoints.reduce((sum, point) => sum + Number(point.asDouble ?? point.asInt), 0)
    ).toBe(seen.length)
    const { histogram, unit } = named("resilience.attempt.duration")
    expect([unit, Number(histogram.dataPoints[0].count), histogram.dataPoints[0].explicitBounds.at(-1)]).toEqual([
      "s",
      seen.length,
      60
    ])
  })

  it("a Promise user's spans join the active OpenTelemetry span, and their own nest inside each try", async () => {
    const exporter = new InMemorySpanExporter()
    api.context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable())
    api.trace.setGlobalTracerProvider(new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }))
    onTestFinished(() => (api.trace.disable(), api.context.disable()))
    const tracer = api.trace.getTracer("test")
    const client = Resilience.toPromise(
      { retry: { backoff }, timeout: 200 },
      { telemetry: { traces: { openTelemetry: api } } }
    )
    await tracer.startActiveSpan("request", (span) =>
      client
        .execute(({ attempt }) => (tracer.startSpan("query").end(), attempt === 1 ? never() : "ok"))
        .finally(() => span.end())
    )
    const spans = exporter.getFinishedSpans()
    const pathOf = (span) =>
      span
        ? `${pathOf(spans.find((other) => other.spanContext().spanId === span.parentSpanContext?.spanId))}/${span.name}`
        : ""
    expect(tally(spans.map(pathOf))).toEqual({
      "/request": 1,
      "/request/resilience.call": 1,
      "/request/resilience.call/resilience.attempt": 2,
      "/request/resilience.call/resilience.attempt/query": 2
    })
    expect(spans.find((span) => span.name === "resilience.attempt")).toMatchObject({
      status: { code: api.SpanStatusCode.ERROR },
      events: [{ name: "TimedOut" }],
      attributes: { "resilience.attempt": 1, "resilience.outcome": "timeout" }
    })
  })
})

describe("logs", () => {
  it.effect("state changes go to Effect's logger with their fields, and rejections do not", () => {
    const lines: Array<any> = []
    const logger = Logger.make(({ fiber, logLevel, message }) =>
      lines.push([logLevel, message, fiber.getRef(References.CurrentLogAnnotations)])
    )
    return times(500, Resilience.circuitBreaker(failing, { name: "users" })).pipe(
      Effect.provide([TelemetryLayer({ logs: true }), CircuitBreakerLayer(), Logger.layer([logger])]),
      Effect.map(() =>
        expect(lines).toEqual([
          [
            "Warn",
            ["Circuit opened"],
            { event: "CircuitOpened", policy: "users", reason: "failureRate", openForMs: 5000, error: "Error: boom" }
          ]
        ])
      )
    )
  })

  it.effect("a flood of decisions, or of circuits, writes a few lines and says how many it left out", () => {
    const lines: Array<any> = []
    const policy = Resilience.standard({ circuitBreaker: { consecutiveFailures: 1, openFor: "1h" } })
    return Effect.gen(function* () {
      for (let call = 0; call < 20_000; call++) yield* Effect.exit(policy(failing, { key: String(call % 1000) }))
      expect(tally(lines.map((line) => line.message))).toEqual({ "Circuit opened": 10, "Call rejected": 10 })
      yield* advance(10_000)
      yield* Effect.exit(policy(failing, { key: "0" }))
      expect(lines.at(-1).fields.suppressed).toBe(18_990)
    }).pipe(Effect.provide(TelemetryLayer({ logs: { include: "decisions", logger: (entry) => lines.push(entry) } })))
  })
})

describe("health", () => {
  it.effect("it is JSON, says which circuit is open, since when and why, and is bounded", () =>
    Effect.gen(function* () {
      const policy = Resilience.standard({
        name: "users",
        circuitBreaker: { consecutiveFailures: 1 },
        rateLimit: { limit: 9, per: "1s" }
      })
      yield* Resilience.circuitBreaker(ok, { name: "layered" })
      yield* startMany(3, () => policy(after(100)))
      yield* advance(1000)
      expect((yield* Resilience.health).status).toBe("ok")
      yield* outcome(policy(failing))
      const health = yield* Resilience.health
      expect(JSON.parse(JSON.stringify(health))).toEqual(health)
      expect(health).toMatchObject({
        status: "degraded",
        policies: [
          {
            name: "users",
            traffic: {
              calls: { success: 3, failure: 1 },
              successRate: 0.75,
              latencyMs: { p50: expect.closeTo(102, -1) }
            },
            stages: {
              circuitBreaker: {
                circuits: [{ state: "Open", since: 1000, reason: "consecutiveFailures", lastFailure: "Error: boom" }]
              },
              rateLimit: { options: { limits: [{ limit: 9, per: 1000 }] } }
            }
          },
          { name: "layered", stages: { circuitBreaker: { states: { Closed: 1 } } } }
        ]
      })
      for (let key = 0; key < 5000; key++) yield* Effect.exit(policy(failing, { key: String(key) }))
      const large = JSON.stringify(yield* Resilience.health)
      expect([large.length < 6000, large.includes('"Open":5001')]).toEqual([true, true])
    }).pipe(Effect.provide([TelemetryLayer({ health: true }), CircuitBreakerLayer()]))
  )

  it("a client reports on itself before its first call, and without telemetry", async () => {
    expect(await Resilience.toPromise({ name: "idle", bulkhead: { concurrency: 3 } }).health()).toMatchObject({
      status: "ok",
      policies: [{ name: "idle", stages: { bulkhead: { running: 0, limit: 3 } } }]
    })
  })
})

describe("listeners", () => {
  const noisy = Resilience.fallback(failing, "x")

  it.effect("a stream gets the events, beside other listeners, and stops hearing when it ends", () => {
    const heard: Array<any> = []
    return Effect.gen(function* () {
      const reader = yield* start(Stream.runCollect(Stream.take(Resilience.events, 2)))
      yield* settle
      yield* times(3000, Effect.andThen(noisy, Effect.yieldNow))
      expect([tags(yield* Fiber.join(reader)), heard.length, (yield* Resilience.health).droppedEvents]).toEqual([
        ["FallbackUsed", "FallbackUsed"],
        3000,
        0
      ])
    }).pipe(Effect.provide([EventsLayer((event) => heard.push(event)), TelemetryLayer({ health: true })]))
  })

  it.effect("a slow listener and a slow stream delay no call, and what they lose is counted", () => {
    const gate = Deferred.makeUnsafe<void>()
    let heard = 0
    return Effect.gen(function* () {
      expect(tally(yield* times(2000, noisy))).toEqual({ x: 2000 })
      expect([
        (yield* Resilience.health).droppedEvents,
        samples(yield* prometheusEffect, "default").events_dropped_total
      ]).toEqual([975, 975])
      yield* Deferred.succeed(gate, undefined)
      yield* settle
      expect(heard).toBe(1025)
      yield* start(Stream.runForEach(Resilience.events, () => Effect.never))
      yield* Effect.andThen(settle, Effect.andThen(noisy, settle))
      yield* times(1030, noisy)
      expect((yield* Resilience.health).droppedEvents).toBe(981)
    }).pipe(
      Effect.provide([
        EventsLayer(() => (heard++, Deferred.await(gate))),
        TelemetryLayer({ metrics: true }),
        ownRegistry()
      ])
    )
  })

  it.effect("a stream with no layer says what is missing", () =>
    Effect.map(outcome(Stream.runDrain(Resilience.events)), (name) => expect(name).toBe("defect:InvalidOptionsError"))
  )
})
