import { describe, expect, it, onTestFinished } from "@effect/vitest"
import * as api from "@opentelemetry/api"
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from "@opentelemetry/sdk-trace-base"
import { Effect, Exit, Layer, Metric, Tracer } from "effect"
import { CircuitBreakerLayer, Resilience, TelemetryLayer } from "../../src/index.ts"
import { advance, caught, failing, never, ok, outcome } from "../support/index.ts"

const trips = { consecutiveFailures: 1, openFor: "1h" } as const
const secretly = () => Promise.reject(new RangeError("SECRET"))

/** Clients that report to a registry of their own. */
const metered = () => {
  const registry = new Map()
  const layer = Layer.succeed(Metric.MetricRegistry, registry)
  const options = { layer, telemetry: { metrics: true } }
  const values = (id, labels = {}) =>
    [...registry.values()]
      .filter((each) => each.id === `resilience.${id}`)
      .filter(({ attributes }) => Object.entries(labels).every(([key, value]) => attributes[key] === value))
      .map(({ hooks }) => hooks.get().value ?? hooks.get().count)
  const client = (spec, more = {}): any => {
    const made = Resilience.toPromise(spec, { ...options, ...more })
    onTestFinished(made.dispose)
    return made
  }
  return { client, layer, options, registry, values }
}

describe("gauges", () => {
  it("add up the clients that share a name", async () => {
    const { client, values } = metered()
    const [a, b] = [10, 3].map((concurrency) => client({ circuitBreaker: trips, bulkhead: { concurrency } }))
    await a.execute(() => 1)
    await new Promise((started) => void caught(a.execute(() => (started(0), never()))))
    for (const each of [a, b]) await caught(each.execute(secretly))
    expect(values("circuit.state")).toEqual([2, 0, 0])
    await b.circuitBreaker.reset()
    expect([values("circuit.state"), values("bulkhead.running"), values("bulkhead.limit")]).toEqual([
      [1, 0, 0],
      [1],
      [13]
    ])
  })

  it("leave out what is disposed or configured away, until it is back", async () => {
    const { client, options, values } = metered()
    const [a, b] = ["a", "b"].map((name) => client({ name, circuitBreaker: trips }))
    const named = Resilience.namedClients({ policies: { c: { circuitBreaker: trips } } }, options)
    for (const each of [a, b, named.get("c")]) await caught(each.execute(secretly))
    expect(values("circuit.state", { state: "open" })).toEqual([1, 1, 1])
    await Promise.all([a.dispose(), b.reconfigure({}), named.reconfigure({ policies: {} })])
    expect(values("circuit.state", { state: "open" })).toEqual([0, 0, 0])
    await b.reconfigure({ circuitBreaker: trips })
    expect(values("circuit.state", { state: "open" })).toEqual([0, 1, 0])
  })

  it.effect("follow the time with no call, and so does health", () => {
    const { layer, values } = metered()
    return Effect.gen(function* () {
      yield* outcome(Resilience.circuitBreaker(failing))
      const seen: Array<unknown> = []
      for (const time of ["1 minute", "1 hour", "10 minutes"]) {
        yield* advance(time)
        seen.push(values("circuit.state"))
      }
      expect(seen).toEqual([
        [1, 0, 0],
        [0, 1, 0],
        [0, 0, 0]
      ])
      for (const _ of [1, 2]) expect((yield* Resilience.health).status).toBe("ok")
    }).pipe(Effect.provide(Layer.mergeAll(layer, CircuitBreakerLayer(trips), TelemetryLayer({ metrics: true }))))
  })

  it.effect("health is degraded if any policy of a name is", () =>
    Effect.gen(function* () {
      const [a, b] = [1, 2].map(() => Resilience.standard({ circuitBreaker: trips }))
      yield* outcome(a!(failing))
      yield* b!(ok)
      expect((yield* Resilience.health).status).toBe("degraded")
      expect(yield* outcome(a!(ok))).not.toBe("ok")
    }).pipe(Effect.provide(TelemetryLayer({ health: true })))
  )
})

describe("counters", () => {
  it("start at zero for the stages in use, and come back when the registry is cleared", async () => {
    const { client, registry, values } = metered()
    const policy = client({ retry: true, circuitBreaker: true })
    for (const _ of [1, 2]) {
      await policy.execute(() => 1)
      expect([values("calls"), values("retries"), values("rejections", { reason: "open" }), values("hedges")]).toEqual([
        [1, 0, 0, 0, 0],
        [0],
        [0],
        []
      ])
      registry.clear()
    }
  })

  it("count a call once, however many times metrics are turned on", async () => {
    const { client, layer, values } = metered()
    await client({}, { layer: Layer.mergeAll(layer, TelemetryLayer(), TelemetryLayer()) }).execute(() => 1)
    expect(values("calls", { outcome: "success" })).toEqual([1])
  })

  it("have 1,000 names over all clients", async () => {
    const { options, values } = metered()
    for (let index = 0; index < 1005; index++)
      await Resilience.toPromise({ name: `n${index}` }, options).execute(() => 1)
    expect(values("calls", { outcome: "success" })).toEqual([...Array(1000).fill(1), 5])
  })
})

const tracers = {
  OpenTelemetry: () => {
    const exporter = new InMemorySpanExporter()
    const provider = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] })
    const trace = { setSpan: api.trace.setSpan, getTracer: (name) => provider.getTracer(name) }
    return {
      traces: { openTelemetry: { context: api.context, trace } },
      layer: undefined,
      spans: () =>
        exporter.getFinishedSpans().map(({ attributes, events, status }) => ({
          failed: status.code === api.SpanStatusCode.ERROR,
          type: attributes["error.type"],
          text: JSON.stringify([status, events])
        }))
    }
  },
  Effect: () => {
    const all: Array<any> = []
    const span = (options) => all[all.push(new Tracer.NativeSpan(options)) - 1]
    return {
      traces: true,
      layer: Layer.succeed(Tracer.Tracer, Tracer.make({ span })),
      spans: () =>
        all.map(({ attributes, events, status }) => ({
          failed: Exit.isFailure(status.exit) && !Exit.hasInterrupts(status.exit),
          type: attributes.get("error.type"),
          text:
            String(status.exit) +
            status.exit.cause?.reasons[0].error?.message +
            JSON.stringify(events.map((event) => event[2]))
        }))
    }
  }
}

describe.each(Object.entries(tracers))("spans through %s", (_, make) => {
  it.each([
    [{ retry: { retries: 0, whenResult: () => true } }, () => 503, "BadResult"],
    [{ totalTimeout: 5 }, never, "TimeoutError"],
    [{ timeout: 5 }, never, "TimeoutError"],
    [{}, secretly, "RangeError"],
    [{}, () => 1, undefined]
  ])("have the status and type of an error, case %#", async (spec, call, type) => {
    const { layer, spans, traces } = make()
    await Promise.allSettled([Resilience.toPromise(spec, { layer, telemetry: { traces } }).execute(call)])
    expect(spans()).toMatchObject([1, 2].map(() => ({ failed: type !== undefined, type })))
  })

  it.each([
    [false, "SECRET"],
    [true, "[redacted]"],
    [(text, kind) => text.replace("SECRET", `<${kind}>`), "<key>"],
    [() => expect.fail("a redactor that throws"), "[redacted]"]
  ])("are covered by redact, as are logs and health, case %#", async (redact, shown) => {
    const { layer, spans, traces } = make()
    const lines: Array<unknown> = []
    const logs = { include: "decisions", logger: (line) => void lines.push(line) } as const
    const client = Resilience.toPromise({ circuitBreaker: trips }, { layer, telemetry: { traces, logs, redact } })
    expect((await caught(client.execute(secretly, { key: "SECRET" }))).message).toBe("SECRET")
    await caught(client.execute(secretly, { key: "SECRET" }))
    for (const text of [spans(), lines, await client.health()].map((each) => JSON.stringify(each))) {
      expect(text).toContain(shown)
      expect(text.includes("SECRET")).toBe(redact === false)
    }
  })
})

it("users' own values are opaque in health and descriptions", async () => {
  const store = { url: "SECRET", get: () => undefined, set() {}, delete() {} }
  for (const fallback of ["SECRET", { token: "SECRET" }, { with: ["SECRET"] }]) {
    const chaos = { rate: 0, error: new Error("SECRET") }
    const client = Resilience.toPromise({ fallback, chaos, cache: { ttl: 5, store } })
    const text = JSON.stringify([await client.health(), client.describe()])
    expect([text.includes("SECRET"), text.includes('"ttl":5')]).toEqual([false, true])
  }
})
