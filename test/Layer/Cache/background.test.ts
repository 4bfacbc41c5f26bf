/** How long a background refresh lives. */
import { expect } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Cache, CacheLayer } from "../../../src/index.ts"
import { advance, after, boom, failing, ok, peek, settle, start } from "../../support/index.ts"
import { only, scenariosOf } from "../../support/stage.ts"

const options = { ttl: "1s", staleWhileRevalidate: "20s" } as const
const scenario = scenariosOf(Cache, (more) => CacheLayer({ ...options, ...more }))
const key = { key: "a" }

/** Starts `work` as the refresh of an entry that has just gone stale. */
const refresh = (cache, work, call = key) =>
  Effect.gen(function* () {
    const seen = { isStopped: false }
    yield* cache.set("old", call)
    yield* advance(1000)
    const watched = Effect.onInterrupt(work, () => Effect.sync(() => (seen.isStopped = true)))
    expect(yield* cache.protect(watched, call)).toBe("old")
    yield* settle
    return seen
  })

scenario("a refresh that hangs is stopped when its stale result expires", {}, function* (cache) {
  const seen = yield* refresh(cache, Effect.never)
  yield* advance(19_999)
  expect(seen.isStopped).toBe(false)
  yield* advance(1)
  expect([seen.isStopped, (yield* cache.state()).running]).toEqual([true, 0])
})

scenario("a refresh goes on for a caller that has joined it, and stops with that caller", {}, function* (cache) {
  yield* cache.reconfigure({ staleWhileRevalidate: "1s" })
  const seen = yield* refresh(cache, Effect.never)
  yield* advance(1000)
  yield* Fiber.interrupt(yield* start(cache.protect(ok, key)))
  expect(seen.isStopped).toBe(false)
  const caller = yield* start(cache.protect(ok, key))
  yield* advance(60_000)
  expect([seen.isStopped, peek(caller)]).toEqual([false, "pending"])
  yield* Fiber.interrupt(caller)
  expect(seen.isStopped).toBe(true)
})

scenario("invalidating stops a refresh that nobody waits for", {}, function* (cache) {
  const seen = yield* refresh(cache, Effect.never)
  yield* cache.invalidate(key)
  yield* settle
  expect(seen.isStopped).toBe(true)
})

scenario("closing the layer stops a refresh", {}, function* () {
  const seen = yield* Effect.provide(
    Effect.flatMap(Cache, (cache) => refresh(cache, Effect.never)),
    CacheLayer(options)
  )
  yield* settle
  expect(seen.isStopped).toBe(true)
})

scenario("no refresh starts while maxKeys runs are under way", { maxKeys: 1 }, function* (cache) {
  yield* refresh(cache, Effect.never)
  yield* refresh(cache, Effect.never, { key: "b" })
  expect((yield* cache.state()).running).toBe(1)
})

scenario("only a refresh that fails is reported", {}, function* (cache, { events }) {
  yield* refresh(cache, after(10))
  yield* advance(10)
  expect(yield* cache.protect(failing, key)).toBe("ok")
  yield* refresh(cache, failing)
  expect(only(events, "CacheRefreshFailed")).toMatchObject([{ name: "default", error: boom }])
})

scenario(
  "at maxKeys, a key's pause after failed refreshes makes room once it is over",
  { maxKeys: 1 },
  function* (cache) {
    /** How many refreshes four hits in a row start, if each fails. */
    const refreshesOf = function* (name) {
      let loads = 0
      const load = Effect.suspend(() => (loads++, failing))
      for (let hit = 0; hit < 4; hit++) yield* Effect.andThen(cache.protect(load, { key: name }), settle)
      return loads
    }
    for (const name of ["a", "b"]) yield* cache.set("old", { key: name })
    yield* advance(1000)
    expect([yield* refreshesOf("a"), yield* refreshesOf("b"), yield* refreshesOf("a")]).toEqual([2, 4, 0])
    yield* advance(251)
    expect(yield* refreshesOf("b")).toBe(2)
  }
)
