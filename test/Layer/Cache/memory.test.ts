/** What a cache in memory keeps, and what it drops to stay within its bounds. */
import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { Cache, CacheLayer } from "../../../src/index.ts"
import { advance, after, failing, outcome, start } from "../../support/index.ts"
import { healthOf, scenariosOf } from "../../support/stage.ts"

const scenario = scenariosOf(Cache, (options) => CacheLayer({ ttl: "1 min", ...options }))

/** Those of `keys`, one letter each, that have an entry. */
const keptOf = (cache, keys: string) =>
  Effect.map(
    Effect.forEach(keys.split(""), (key) => outcome(cache.protect(failing, { key }))),
    (results) => results.map((result, index) => (result === "boom" ? "" : keys[index])).join("")
  )

const fill = (cache, entries: object) =>
  Effect.forEach(Object.entries(entries), ([key, value]) => cache.protect(Effect.succeed(value), { key }))

const ownSize = { maxSize: 10, sizeOf: (size) => size }

scenario("holds 1,000 entries by default", {}, function* (cache) {
  yield* fill(cache, Array(1001).fill(0))
  expect(yield* cache.state()).toEqual({ size: 1000, running: 0 })
  expect(yield* healthOf("cache")).toMatchObject({ size: 1000, running: 0 })
})

scenario("maxSize drops the least recently used, until the rest fit", ownSize, function* (cache) {
  yield* fill(cache, { a: 3, b: 3, c: 4, d: 0 })
  expect(yield* keptOf(cache, "bcda")).toBe("bcda")
  yield* fill(cache, { e: 7 })
  expect(yield* keptOf(cache, "abcde")).toBe("ade")
})

scenario("a result over maxSize is not kept, and drops no other", ownSize, function* (cache) {
  yield* fill(cache, { a: 10, b: 11 })
  expect(yield* keptOf(cache, "ab")).toBe("a")
})

scenario("an entry that is replaced, invalidated or reset frees its room", ownSize, function* (cache) {
  yield* fill(cache, { a: 2, b: 8 })
  yield* cache.protect(Effect.succeed(4), { key: "b", refresh: true })
  yield* fill(cache, { c: 4 })
  yield* cache.invalidate({ key: "b" })
  yield* fill(cache, { d: 4 })
  expect(yield* keptOf(cache, "abcd")).toBe("acd")
  yield* fill(cache, { e: 1 })
  expect(yield* keptOf(cache, "acde")).toBe("cde")
  yield* cache.reset()
  yield* fill(cache, { a: 5, b: 5 })
  expect(yield* keptOf(cache, "abcde")).toBe("ab")
})

scenario("sizeOf is not given a kept error", ownSize, function* (cache) {
  yield* fill(cache, { a: 10 })
  expect(yield* outcome(cache.protect(failing, { key: "b", keepError: () => true }))).toBe("boom")
  expect((yield* cache.state()).size).toBe(2)
})

for (const [size, named] of [
  [-1, "-1"],
  [NaN, "NaN"],
  ["1", "string"]
]) {
  scenario(`a sizeOf that gives ${named} is a clear error`, ownSize, function* (cache) {
    const error: any = yield* Effect.catchDefect(
      Effect.suspend(() => cache.set(size, { key: "a" })),
      Effect.succeed
    )
    expect(error.message).toMatch(new RegExp(`cache.sizeOf.*gave ${named}.*0 or more`))
  })
}

for (const [name, change, kept] of [
  ["capacity", { capacity: 1 }, "c"],
  ["maxSize", { maxSize: 3 }, "b"],
  ["sizeOf", { sizeOf: (size) => size * 2 }, "c"],
  ["sizeOf that throws for some", { sizeOf: (size) => (size === 4 ? JSON.parse("") : size) }, "ab"],
  ["version", { version: "2" }, ""],
  ["ttl", { ttl: "1 hour" }, "abc"]
] as const) {
  scenario(`a new ${name} leaves the entries "${kept}"`, ownSize, function* (cache) {
    yield* fill(cache, { a: 2, b: 3, c: 4 })
    yield* cache.reconfigure(change)
    expect(yield* keptOf(cache, "abc")).toBe(kept)
  })
}

scenario("a maxSize that comes later counts the entries that are there", {}, function* (cache) {
  yield* fill(cache, { a: "x".repeat(600), b: "x".repeat(600) })
  yield* cache.reconfigure({ maxSize: 1000 })
  expect(yield* keptOf(cache, "ab")).toBe("b")
})

scenario("a run that began before reset is not kept", {}, function* (cache) {
  yield* start(cache.protect(after(100), { key: "a" }))
  expect(yield* cache.state()).toEqual({ size: 0, running: 1 })
  yield* cache.reset()
  yield* advance(100)
  expect(yield* keptOf(cache, "a")).toBe("")
})

const text = (length) => "x".repeat(length)

for (const [name, ofBytes] of Object.entries<(bytes: number) => unknown>({
  text,
  bytes: (bytes) => new Uint8Array(bytes),
  "an ArrayBuffer": (bytes) => new ArrayBuffer(bytes),
  numbers: (bytes) => Array(bytes / 8).fill(0.5),
  "nested objects": (bytes) => ({ a: [null, { b: text(bytes) }] }),
  "property names": (bytes) => ({ [text(bytes)]: 1 }),
  "a Map": (bytes) => new Map([[text(bytes / 2), text(bytes / 2)]]),
  "a Set": (bytes) => new Set([text(bytes)]),
  "a cycle": (bytes) => {
    const value: any = { text: text(bytes) }
    return Object.assign(value, { value })
  }
})) {
  scenario(`without sizeOf, it estimates the bytes of ${name}`, { maxSize: 8000 }, function* (cache) {
    yield* fill(cache, { a: ofBytes(7200), b: ofBytes(8800) })
    expect(yield* keptOf(cache, "ab")).toBe("a")
  })
}
