/** What one call can change, and what it can be told. */
import { inspect } from "node:util"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer } from "effect"
import { MemoryStoreLayer, Resilience } from "../../src/index.ts"
import {
  advance,
  after,
  boom,
  caught,
  failing,
  never,
  now,
  ok,
  outcome,
  peek,
  start,
  turn,
  virtualTime,
  watch
} from "../support/index.ts"

const immediate = { backoff: { type: "immediate" } } as const
const scenario = (name, spec, body) =>
  it.effect(
    name,
    () =>
      Effect.provide(
        Effect.gen(() => body(Resilience.standard(spec))),
        Layer.fresh(MemoryStoreLayer)
      ) as any
  )

describe("a call's timeouts", () => {
  for (const [name, spec, options, expected] of [
    ["shorten the spec's", { timeout: 500 }, { timeout: 100 }, "TimeoutError"],
    ["lengthen it", { timeout: 100, totalTimeout: 100 }, { timeout: "1s", totalTimeout: "1s" }, "ok"],
    ["remove it", { timeout: 100 }, { timeout: false }, "ok"],
    ["apply where it has none, inside its retry", { retry: immediate }, { timeout: 100 }, 2],
    ["or around it", { retry: immediate }, { totalTimeout: 100 }, "TimeoutError"]
  ] as const) {
    scenario(name, spec, function* (policy) {
      const call = yield* start(
        policy(
          Effect.flatMap(Resilience.attempt, (attempt): any => (attempt > 1 ? Effect.succeed(attempt) : after(300))),
          options
        )
      )
      yield* advance(300)
      expect(peek(call)).toBe(expected)
    })
  }

  it("apply to a client of any policy", async () => {
    const time = await virtualTime()
    const client = Resilience.toPromise(Resilience.retry(immediate), { layer: time.layer })
    const call = client.execute(({ attempt }) => (attempt > 1 ? attempt : never()), { timeout: 100 })
    await time.advance(100)
    expect(await call).toBe(2)
  })
})

it("data reaches beforeRetry, the fallback and listeners, and no log", async () => {
  const [data, seen, events, logs]: Array<any> = [{ token: "SECRET" }, [], [], []]
  const client = Resilience.toPromise(
    {
      cache: { ttl: "1h" },
      retry: { ...immediate, retries: 2, beforeRetry: async (context) => void seen.push({ ...context }) },
      fallback: (_error, context) => ({ ...context })
    },
    {
      onEvent: (event) => void events.push(event),
      telemetry: { logs: { include: "decisions", logger: (entry) => void logs.push(entry) } }
    }
  )
  const own = { key: "k", data, signal: expect.any(AbortSignal) }
  expect(await client.execute(() => Promise.reject(boom), { key: "k", cacheKey: "c", data })).toEqual(own)
  expect(seen).toEqual([1, 2].map((attempt) => ({ ...own, attempt, error: boom })))
  expect([events.length > 5, events.filter((event) => event.data !== data), logs.length > 0]).toEqual([true, [], true])
  expect(inspect(logs, { depth: 9 })).not.toContain("SECRET")
})

describe("beforeRetry", () => {
  it("is awaited, and its failure is the call's", async () => {
    const order: Array<unknown> = []
    const beforeRetry = async ({ attempt }) => (
      await turn(),
      order.push("refresh"),
      attempt > 1 && Promise.reject("no token")
    )
    const client = Resilience.toPromise({ retry: { ...immediate, beforeRetry }, fallback: (error) => error })
    expect([await client.execute(({ attempt }) => (order.push(attempt), Promise.reject(boom))), order]).toEqual([
      "no token",
      [1, "refresh", 2, "refresh"]
    ])
  })

  it.each(["beforeRetry", "fallback"])("the signal of %s aborts with the call", async (which) => {
    const [controller, signals] = [new AbortController(), [] as Array<AbortSignal>]
    const hang = (...args) => (signals.push(args.at(-1).signal), controller.abort("left"), never())
    const client = Resilience.toPromise(
      which === "fallback" ? { fallback: hang } : { retry: { ...immediate, beforeRetry: hang } }
    )
    expect([
      await caught(client.execute(() => Promise.reject(boom), { signal: controller.signal })),
      signals[0]!.reason
    ]).toEqual(["left", "left"])
  })
})

describe.each([false, true])("permits, shared: %s", (shared) => {
  const spec = { bulkhead: { concurrency: 3, queue: 9, shared } }

  scenario("a heavy call is not overtaken, and one past the limit fails at once", spec, function* (policy) {
    const calls: Array<any> = []
    for (const permits of [1, 3, 1])
      calls.push(
        yield* start(
          policy(
            Effect.tap(now, () => after(100)),
            { permits }
          )
        )
      )
    expect(yield* outcome(policy(ok, { permits: 4 }))).toBe("BulkheadFullError:full")
    for (const step of [0, 100, 50]) yield* advance(step)
    expect(yield* policy.bulkhead.state()).toMatchObject({ running: 3, available: 0, queued: 1 })
    for (const step of [50, 200]) yield* advance(step)
    expect([calls.map(peek), (yield* policy.bulkhead.state()).running]).toEqual([[0, 100, 200], 0])
  })

  scenario("when a heavy waiter leaves, those behind it start", spec, function* (policy) {
    yield* start(policy(Effect.never))
    const [heavy, light] = [yield* start(policy(ok, { permits: 3 })), yield* start(policy(ok))]
    yield* Fiber.interrupt(heavy)
    yield* advance(50)
    expect(peek(light)).toBe("ok")
  })

  scenario("a call inside that needs its caller's permits fails at once", spec, function* (policy) {
    expect(yield* outcome(policy(policy(ok, { permits: 2 }), { permits: 2 }))).toBe("BulkheadFullError:full")
  })
})

scenario(
  "a call that is heavier than an adaptive limit runs alone",
  { bulkhead: { concurrency: "adaptive" } },
  function* (policy) {
    const calls = [yield* start(policy(after(100))), yield* start(policy(now, { permits: 500 }))]
    yield* advance(100)
    expect(calls.map(peek)).toEqual(["ok", 100])
  }
)

describe("dispose with drain", () => {
  const draining = async (callMs) => {
    const time = await virtualTime()
    const client = Resilience.toPromise({ bulkhead: { concurrency: 2, queue: 1 } }, { layer: time.layer })
    await client.health()
    const slow = async ({ signal }) => (await time.sleep(callMs), signal)
    const calls = [client.execute(slow), client.execute(slow), client.execute(() => "queued")].map(watch)
    const disposed = watch(client.dispose({ drain: "1s" }))
    return { calls, client, disposed, time }
  }

  it("refuses new calls, lets running and queued ones finish, and ends with the last", async () => {
    const { calls, client, disposed, time } = await draining(100)
    expect([(await caught(client.execute(() => 1)))._tag, (await client.bulkhead.state()).running]).toEqual([
      "DisposedError",
      2
    ])
    await time.advance(100)
    await turn().then(turn).then(turn)
    expect([[...calls, disposed].map(({ state }) => state), await time.sleeps()]).toEqual([
      Array(4).fill("fulfilled"),
      0
    ])
  })

  it("cuts them off when the time has passed", async () => {
    const { calls, client, time } = await draining(5000)
    await time.advance(1000)
    await client.dispose()
    expect(calls.map(({ error }) => error._tag)).toEqual(Array(3).fill("DisposedError"))
  })

  it("waits for the call that asks for it as it starts", async () => {
    const client = Resilience.toPromise({ timeout: "1h" })
    let disposed: Promise<void> | undefined
    const call = client.execute(() => ((disposed = client.dispose({ drain: "1h" })), turn().then(() => "finished")))
    expect([await call, await disposed]).toEqual(["finished", undefined])
  })

  it("a running call may still call the client with its signal", async () => {
    const client = Resilience.toPromise({ timeout: "1h" })
    const call = client.execute(async ({ signal }) => (await turn(), client.execute(() => "inner", { signal })))
    await client.dispose({ drain: "1h" })
    expect(await call).toBe("inner")
  })
})

for (const [otherErrors, state] of [
  [undefined, "Open"],
  ["success", "Closed"]
]) {
  scenario(
    `otherErrors: ${otherErrors} leaves a circuit ${state} after 10 failures among 90 other errors`,
    { circuitBreaker: { when: (error) => error === boom, otherErrors } },
    function* (policy) {
      for (let call = 1; call <= 100; call++)
        yield* outcome(policy(call % 10 === 0 ? failing : Effect.fail("not found")))
      expect((yield* policy.circuitBreaker.state())._tag).toBe(state)
    }
  )
}

scenario(
  "keepResult and keepError choose what a cache keeps",
  { cache: { ttl: "1h", keepResult: (result) => result !== "skip", keepError: () => true } },
  function* (policy) {
    const twice = (first, cacheKey) =>
      Effect.andThen(outcome(policy(first, { cacheKey })), outcome(policy(ok, { cacheKey })))
    expect([
      yield* twice(Effect.succeed("skip"), "a"),
      yield* twice(Effect.succeed("kept"), "b"),
      yield* twice(failing, "c")
    ]).toEqual(["ok", "kept", "boom"])
  }
)

it.each<any>([
  [{ circuitBreaker: { otherErrors: "success" } }, "circuitBreaker.when"],
  [{ cache: { ttl: 1, keepError: () => true, when: () => true } }, "only one of keepError and when"]
])("%j is refused", (spec, message) => expect(() => Resilience.standard(spec)).toThrow(message))
