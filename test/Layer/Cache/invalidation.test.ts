import { describe, expect, it } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { MemoryStoreLayer, Resilience } from "../../../src/index.ts"
import { advance, after, peek, start } from "../../support/index.ts"

const scenario = (name, body) => it.effect(name, () => Effect.provide(Effect.gen(body), Layer.fresh(MemoryStoreLayer)))

const processOf = (spec) => {
  const policy: any = Resilience.standard(spec)
  return {
    call: (value, millis = 0) =>
      policy(millis > 0 ? after(millis, Effect.succeed(value)) : Effect.succeed(value), { cacheKey: "k" }),
    invalidate: Effect.suspend(() => policy.cache.invalidate({ key: "k" })),
    set: (value) => policy.cache.set(value, { key: "k" })
  }
}

describe("another process's older run is not kept", () => {
  for (const [name, change, runMs] of [
    ["after an invalidation", (b) => b.invalidate, 5000],
    ["after an invalidation and a newer result that has expired", (b) => Effect.andThen(b.invalidate, b.call(1)), 5000],
    [
      "after two such results",
      (b) => Effect.all([b.invalidate, b.call(1), advance(200), b.call(2)], { discard: true }),
      5000
    ],
    ["after a value set by hand has expired", (b) => b.set(1), 5000],
    ["once the invalidation has been forgotten", (b) => b.invalidate, 700_000]
  ] as const) {
    scenario(name, function* () {
      const [a, b] = [0, 1].map(() => processOf({ cache: { shared: true, ttl: 100 } })) as Array<any>
      const old = yield* start(a.call("old", runMs))
      yield* change(b)
      yield* advance(runMs - 1000)
      while (peek(old) === "pending") yield* advance(50)
      expect([peek(old), yield* b.call("new"), yield* a.call("newer")]).toEqual(["old", "new", "new"])
    })
  }
})

describe.each([{}, { singleFlight: true }])("with %j in the spec", (extra) => {
  for (const [name, changer] of [
    ["another process's", 1],
    ["its own", 0]
  ] as const) {
    scenario(`a call that starts after ${name} invalidation does not join the older run`, function* () {
      const all = [0, 1].map(() => processOf({ cache: { shared: true, ttl: "1h" }, ...extra }))
      const { call } = all[0]!
      const fibers = [yield* start(call("old", 1000)), yield* start(call("joined", 1000))]
      yield* advance(10)
      yield* all[changer]!.invalidate
      fibers.push(yield* start(call("new", 100)), yield* start(call("joined", 100)))
      yield* advance(1000)
      expect([...fibers.map(peek), yield* all[1]!.call("later")]).toEqual(["old", "old", "new", "new", "new"])
    })
  }
})

describe("a custom store's write does not bring a value back", () => {
  for (const [name, writeMs] of [
    ["slow", 500],
    ["timed-out", 3000]
  ] as const) {
    for (const change of ["invalidate", "set"]) {
      scenario(`a ${name} one, after ${change}`, function* () {
        const entries = new Map()
        const landed: Array<string> = []
        const store = {
          get: (key) => entries.get(key),
          set: (key, entry) =>
            after(
              entry.value === "old" ? writeMs : 0,
              Effect.sync(() => (entries.set(key, entry), landed.push(entry.value))) as any
            ),
          delete: (key) => after(20, Effect.sync(() => entries.delete(key)) as any)
        }
        const own = processOf({ cache: { store, ttl: "1h", storeTimeout: 1000 } })
        const old = yield* start(own.call("old"))
        yield* advance(writeMs - 100)
        yield* start(change === "set" ? own.set("by hand") : own.invalidate)
        // The write has landed, and its removal has not.
        yield* advance(110)
        const meanwhile = yield* start(own.call("new", 50))
        yield* advance(20)
        expect([peek(old), landed.at(-1), entries.size]).toEqual(["old", "old", 0])
        yield* advance(100)
        expect([peek(meanwhile), yield* own.call("newer")]).toEqual(["new", "new"])
      })
    }
  }
})
