import { describe, expect, it } from "@effect/vitest"
import { Duration, Effect, Fiber, Random, Schema } from "effect"
import { Cache, Resilience, SingleFlight, SingleFlightLayer, Store } from "../../src/index.ts"
import {
  advance,
  after,
  boom,
  failing,
  now,
  ok,
  outcome,
  peek,
  pendingSleeps,
  start,
  startMany,
  tags,
  times
} from "../support/index.ts"
import { scenarioWith } from "../support/scenario.ts"
import { cacheLayer, places } from "./Cache/support.ts"

const call = (effect, options = {}) => Resilience.cache(effect, { key: "k", ...options })

const scenario = (name, options, body) =>
  scenarioWith(cacheLayer)(name, options, function* (events) {
    yield* body(yield* Cache, events)
  })

describe.each(places)("cache in %s", (_, place) => {
  scenario("a result is served until its ttl, by name and key", place(), function* (_cache, events) {
    yield* call(now)
    yield* advance(999)
    expect([yield* call(now), yield* call(now, { key: "other" }), yield* call(now, { name: "other" })]).toEqual([
      0, 999, 999
    ])
    yield* advance(1)
    expect(yield* call(now)).toBe(1000)
    expect(events.map((event) => event.result)).toEqual(["miss", "hit", "miss", "miss", "miss"])
  })

  scenario("undefined is a result; errors and unchosen results are not kept", place(), function* () {
    yield* outcome(call(failing))
    yield* call(Effect.succeed(503), { whenResult: (status) => status === 200 })
    yield* call(Effect.succeed(undefined))
    expect(yield* call(ok)).toBeUndefined()
  })

  scenario(
    "a chosen error is kept for errorTtl",
    { ...place(), errorTtl: 100, errorSchema: Schema.String },
    function* () {
      yield* outcome(call(Effect.fail("missing"), { when: () => true }))
      expect(yield* Effect.flip(call(ok))).toBe("missing")
      yield* advance(100)
      expect(yield* call(ok)).toBe("ok")
    }
  )

  scenario(
    "stale results are served at once while one refresh runs",
    { ...place(), staleWhileRevalidate: "1s" },
    function* (_cache, events) {
      let runs = 0
      yield* call(now)
      yield* advance(1000)
      expect(yield* call(failing)).toBe(0)
      expect(yield* times(3, Resilience.timeout(call(Effect.suspend(() => (runs++, after(500, now)))), 10))).toEqual([
        0, 0, 0
      ])
      yield* advance(500)
      expect([yield* call(now), runs, tags(events, /Refresh/), yield* pendingSleeps]).toEqual([
        1500,
        1,
        ["CacheRefreshFailed"],
        0
      ])
    }
  )

  scenario(
    "stale results cover errors for staleIfError, but not defects",
    { ...place(), staleIfError: "1s" },
    function* () {
      yield* call(ok)
      yield* advance(1999)
      expect([yield* call(failing), yield* outcome(call(Effect.die(boom)))]).toEqual(["ok", "defect:boom"])
      yield* advance(1)
      expect(yield* outcome(call(failing))).toBe("boom")
    }
  )

  for (const [change, expected] of [
    ["invalidate", "ok"],
    ["set", "new"],
    ["refresh", "new"],
    ["version", "ok"]
  ]) {
    for (const background of [false, true]) {
      scenario(
        `a ${background ? "refresh" : "miss"} under way does not undo ${change}`,
        { ...place(), staleWhileRevalidate: "1h" },
        function* (cache) {
          if (background) yield* Effect.andThen(call(Effect.succeed("first")), advance(1000))
          yield* start(call(after(100, Effect.succeed("old"))))
          if (change === "invalidate") yield* cache.invalidate({ key: "k" })
          if (change === "set") yield* cache.set("new", { key: "k" })
          if (change === "refresh") yield* call(Effect.succeed("new"), { refresh: true })
          if (change === "version") yield* cache.reconfigure({ version: "2" })
          yield* advance(100)
          expect(yield* call(ok)).toBe(expected)
        }
      )
    }
  }
})

describe("cache", () => {
  scenario("capacity drops the least recently used", { capacity: 2 }, function* (cache) {
    for (const key of ["a", "b", "a", "c"]) yield* call(Effect.succeed(key), { key })
    expect([yield* call(ok, { key: "a" }), yield* call(ok, { key: "b" }), (yield* cache.state()).size]).toEqual([
      "a",
      "ok",
      2
    ])
    yield* cache.reset()
    expect((yield* cache.state()).size).toBe(0)
  })

  scenario("jitter spreads expiry below the ttl", { ttlJitter: "50%" }, function* () {
    const hits = Effect.map(
      Effect.forEach([...Array(200).keys()], (key) => call(now, { key: String(key) })),
      (all) => all.filter((time) => time === 0).length
    )
    yield* Random.withSeed(hits, 1)
    const seen: Array<number> = []
    for (const step of [499, 251, 250]) seen.push(yield* Effect.andThen(advance(step), hits))
    expect([seen[0], Math.abs(seen[1]! - 100) < 25, seen[2]]).toEqual([200, true, 0])
  })

  scenario(
    "a refresh that hangs is stopped, so that the key can recover",
    { staleWhileRevalidate: "20s" },
    function* () {
      yield* call(now)
      yield* advance(1000)
      yield* call(Effect.never)
      yield* advance(20_000)
      expect(yield* call(now)).toBe(21_000)
    }
  )

  const broken = {
    get: () => Promise.reject(boom),
    set: () => Effect.fail(boom),
    delete: () => {
      throw boom
    }
  }
  scenario("a broken store is skipped, replaced by memory, or an error", { store: broken }, function* (cache, events) {
    expect(yield* call(ok)).toBe("ok")
    expect(events[0]).toMatchObject({ _tag: "StoreFailed", error: { cause: boom } })
    yield* call(Effect.succeed("kept"), { onStoreError: "local" })
    expect(yield* call(ok, { onStoreError: "local" })).toBe("kept")
    expect([
      yield* outcome(call(ok, { onStoreError: "fail" })),
      yield* outcome(cache.invalidate({ key: "k" }))
    ]).toEqual(["StoreError:failed", "StoreError:failed"])
  })

  scenario(
    "a store that hangs costs storeTimeout",
    { store: { ...broken, get: () => Effect.never }, storeTimeout: 50 },
    function* () {
      const fiber = yield* start(call(now))
      yield* advance(50)
      expect(peek(fiber)).toBe(50)
    }
  )

  const map = new Map()
  const slow = {
    get: (key) => map.get(key),
    set: (key, entry) =>
      after(
        100,
        Effect.sync(() => map.set(key, entry))
      ),
    delete: (key) => map.delete(key)
  }
  scenario("a slow write does not bring back what was invalidated", { store: slow }, function* (cache) {
    yield* start(call(ok))
    yield* cache.invalidate({ key: "k" })
    yield* advance(100)
    expect(map.size).toBe(0)
  })

  scenario(
    "shared values go through the schema, and one that cannot be decoded is a miss",
    { shared: true, schema: Schema.Struct({ at: Schema.Date }) },
    function* () {
      yield* call(Effect.succeed({ at: new Date(5) }))
      expect(yield* call(ok)).toEqual({ at: new Date(5) })
      for (const text of ["{", '{"v":1,"ok":true,"value":3,"freshUntil":9e9}', '{"v":2}']) {
        yield* Store.use((store) => store.writeEntry({ name: "default", key: "0:k" }, text, 1000, Infinity))
        expect(yield* call(Effect.succeed({ at: new Date(6) }))).toEqual({ at: new Date(6) })
      }
    }
  )

  scenario("a run, forced or not, does not undo another process's invalidation", { shared: true }, function* () {
    const other = yield* Cache.make({ ttl: "1s", shared: true })
    for (const key of ["missed", "forced"]) {
      yield* start(call(after(100, Effect.succeed("old")), { key, refresh: key === "forced" }))
      yield* other.invalidate({ key })
      yield* advance(100)
      expect(yield* call(ok, { key })).toBe("ok")
    }
  })

  scenario("without a schema, what JSON would change is not kept", { shared: true }, function* (_cache, events) {
    for (const value of [{ at: new Date(5) }, [undefined], NaN, new Map(), 1n])
      expect(yield* call(Effect.succeed(value))).toBe(value)
    expect(events.find((event) => event._tag === "StoreFailed").error.cause.message).toContain("schema")
  })
})

describe("single flight", () => {
  const flying = (name, body) => it.effect(name, () => Effect.provide(Effect.gen(body), SingleFlightLayer()))
  const shared = (effect) => Resilience.singleFlight(effect, { key: "k" })

  flying("concurrent calls share a run and its error, and later ones do not", function* () {
    let runs = 0
    const fibers = yield* startMany(3, () => Effect.flip(shared(Effect.suspend(() => (runs++, after(10, failing))))))
    yield* advance(10)
    expect([fibers.map(peek), runs, yield* shared(ok)]).toEqual([[boom, boom, boom], 1, "ok"])
  })

  flying("the run has no caller's deadline, and stops only with its last caller", function* () {
    const seen: Array<unknown> = []
    const run = Effect.flatMap(Resilience.timeLeft, (left) => (seen.push(Duration.toMillis(left)), Effect.never)).pipe(
      Effect.onInterrupt(() => Effect.sync(() => seen.push("stopped")))
    )
    const first = yield* start(Resilience.timeout(shared(run), 100))
    const second = yield* start(shared(run))
    yield* advance(100)
    expect([peek(first), peek(second), seen]).toEqual(["TimeoutError", "pending", [Infinity]])
    yield* Fiber.interrupt(second)
    expect([seen, yield* SingleFlight.use((flights) => flights.state())]).toEqual([
      [Infinity, "stopped"],
      { running: 0 }
    ])
  })

  flying("reset needs a key", function* () {
    const flights = yield* SingleFlight
    expect(() => flights.reset({} as any)).toThrow("Missing option reset.key")
  })

  it("needs a key", () => expect(() => Resilience.singleFlight({} as any)).toThrow("Missing option singleFlight.key"))
})
