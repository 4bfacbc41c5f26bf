/** What a cache writes to a store, what it accepts from one, and what it does when one fails. */
import { expect, it } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { Cache, CacheLayer } from "../../../src/index.ts"
import { advance, after, failing, never, now, ok, outcome, peek, start } from "../../support/index.ts"
import { only, scenariosOf } from "../../support/stage.ts"

const scenario = scenariosOf(Cache, (options) => CacheLayer({ ttl: "1s", ...options }))
const key = { key: "a" }
const shared = { shared: true }
const read = (cache, call = {}) => outcome(cache.protect(failing, { ...key, ...call }))
const storeWith = (methods) => ({ store: { get: () => undefined, set: () => {}, delete: () => {}, ...methods } })

scenario("a store is given the documented entry, and how long it is of use", {}, function* (cache) {
  const written: Array<unknown> = []
  yield* cache.reconfigure({ staleIfError: 500, ...storeWith({ set: (_, ...rest) => void written.push(rest) }) })
  yield* advance(50)
  yield* cache.protect(ok, key)
  expect(written).toEqual([[{ v: 1, ok: true, value: "ok", freshUntil: (yield* now) + 1000 }, 1500]])
  yield* cache.reconfigure({ ttl: 0, staleIfError: 0 })
  yield* cache.protect(ok, key)
  expect(written).toHaveLength(1)
})

const entry = { v: 1, ok: true, value: "kept", freshUntil: 1000 }

for (const [stored, result] of [
  [entry, "kept"],
  [null, "ok"],
  [{ ...entry, v: 2 }, "ok"],
  [{ ...entry, ok: 1 }, "ok"],
  [{ ...entry, freshUntil: "1000" }, "ok"]
] as const) {
  scenario(
    `${JSON.stringify(stored)} in a store gives "${result}"`,
    storeWith({ get: () => stored }),
    function* (cache) {
      expect(yield* outcome(cache.protect(ok, key))).toBe(result)
    }
  )
}

for (const [storeTimeout, millis] of [
  [undefined, 1000],
  [50, 50]
] as const) {
  scenario(
    `a silent store fails after ${millis} ms`,
    { storeTimeout, ...storeWith({ get: never }) },
    function* (cache) {
      const call = yield* start(cache.protect(ok, { ...key, onStoreError: "fail" }))
      yield* advance(millis - 1)
      expect(peek(call)).toBe("pending")
      yield* advance(1)
      expect(peek(call)).toBe("StoreError:timeout")
    }
  )
}

scenario("a store's own error is the cause", storeWith({ delete: () => failing }), function* (cache) {
  expect(yield* Effect.flip(cache.invalidate(key))).toMatchObject({ _tag: "StoreError", cause: { message: "boom" } })
})

for (const [name, place] of [
  ["the user's store", () => ({ store: new Map() })],
  ["the shared store", () => shared]
] as const) {
  scenario(`in ${name}, each version has its own entries, and reset fails`, place(), function* (cache) {
    yield* cache.set("first", key)
    yield* cache.reconfigure({ version: "2" })
    expect(yield* read(cache)).toBe("boom")
    yield* cache.reconfigure({ version: "" })
    expect(yield* read(cache)).toBe("first")
    expect(((yield* Effect.flip(cache.reset())) as Error).message).toContain("version")
  })
}

for (const [name, value, isKept] of [
  ["every kind of JSON", { a: [1, "x", true, null, {}] }, true],
  ["a missing property", { a: undefined }, true],
  ["undefined in an array", [undefined], false],
  ["NaN", { a: NaN }, false],
  ["a Map", new Map(), false],
  ["a function", { a: () => {} }, false],
  ["an object with toJSON", { toJSON: () => 1 }, false]
] as const) {
  scenario(`the shared store ${isKept ? "keeps" : "refuses"} ${name}`, shared, function* (cache, { events }) {
    expect(yield* cache.protect(Effect.succeed(value), key)).toBe(value)
    expect(yield* read(cache)).toEqual(isKept ? value : "boom")
    expect(only(events, "StoreFailed")).toMatchObject(isKept ? [] : [{ stage: "cache" }])
  })
}

scenario("a shared entry that its schema cannot decode is a miss", shared, function* (cache) {
  yield* cache.set("text", key)
  yield* cache.reconfigure({ schema: Schema.Finite })
  expect(yield* read(cache)).toBe("boom")
})

scenario("a shared error is kept only with an errorSchema", shared, function* (cache, { events }) {
  const fail = outcome(cache.protect(Effect.fail("gone"), { ...key, keepError: () => true }))
  yield* fail
  yield* cache.reconfigure({ errorSchema: Schema.String })
  expect(yield* read(cache)).toBe("boom")
  yield* fail
  expect(yield* read(cache)).toBe("gone")
  expect(only(events, "StoreFailed")).toEqual([])
})

for (const [millis, result] of [
  [599_999, "ok"],
  [600_000, "boom"]
] as const) {
  scenario(`after a shared run of ${millis} ms, the next call gets ${result}`, shared, function* (cache) {
    yield* start(cache.protect(after(millis), key))
    yield* advance(millis)
    expect(yield* read(cache)).toBe(result)
  })
}

scenario("a cache in memory keeps the result of a run of any length", {}, function* (cache) {
  yield* start(cache.protect(after(3_600_000), key))
  yield* advance(3_600_000)
  expect(yield* read(cache)).toBe("ok")
})

for (const change of ["set", "invalidate"]) {
  scenario(`an older run does not undo another process's ${change}, long after the ttl`, shared, function* (cache) {
    const other: any = yield* Cache.make({ ttl: "1s", shared: true })
    yield* start(cache.protect(after(500_000), key))
    yield* advance(1)
    yield* change === "set" ? other.set("new", key) : other.invalidate(key)
    yield* advance(2000)
    expect(yield* other.protect(Effect.succeed("newer"), key)).toBe("newer")
    yield* advance(497_999)
    expect(yield* read(other)).toBe("boom")
  })
}

scenario("a copy from an outage is dropped once the shared entry has changed", shared, function* (cache, { link }) {
  const other: any = yield* Cache.make({ ttl: "1s", shared: true })
  const local = { onStoreError: "local" }
  link.isDown = true
  yield* cache.protect(ok, { ...key, ...local })
  expect(yield* read(cache, local)).toBe("ok")
  link.isDown = false
  yield* other.invalidate(key)
  yield* read(cache, local)
  link.isDown = true
  expect(yield* read(cache, local)).toBe("boom")
})

it.each([null, {}, { get() {}, set() {} }, { get() {}, delete() {} }, { set() {}, delete() {} }])(
  "a store that lacks a method is refused: %#",
  (store: any) => expect(() => CacheLayer({ ttl: 1, store })).toThrow(/store.*get, set and delete/)
)

scenario("an invalidation undoes a slow write, though other keys are being written", {}, function* (cache) {
  const entries = new Map()
  yield* cache.reconfigure(
    storeWith({
      get: (full) => entries.get(full),
      set: (full, value) => after(100, Effect.sync(() => entries.set(full, value)) as any),
      delete: (full) => entries.delete(full)
    })
  )
  for (const each of ["a", "b", "c"]) yield* start(cache.protect(ok, { key: each }))
  yield* advance(10)
  yield* cache.invalidate(key)
  yield* advance(100)
  expect([yield* read(cache), yield* read(cache, { key: "b" }), entries.size]).toEqual(["boom", "ok", 2])
})
