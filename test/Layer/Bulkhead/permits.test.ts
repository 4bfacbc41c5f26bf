/** Calls of several permits, and what state, health and events say of them. */
import { describe, expect } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { vi } from "vitest"
import { Bulkhead, BulkheadLayer } from "../../../src/index.ts"
import { advance, after, now, ok, outcome, peek, pendingSleeps, settle, start, startMany } from "../../support/index.ts"
import { healthOf, only, scenariosOf } from "../../support/stage.ts"

const scenario = scenariosOf(Bulkhead, BulkheadLayer)
const FULL = "BulkheadFullError:full"
const settled = (call) => Effect.tap(start(call), () => settle)

describe.each([false, true])("shared: %s", (shared) => {
  const options = { concurrency: 3, queue: 2, shared }

  scenario("state, health and events count permits and waiters", options, function* (bulkhead, { events }) {
    yield* advance(7000)
    yield* settled(bulkhead.protect(after(100), { key: "k", permits: 2 }))
    yield* settled(bulkhead.protect(after(100), { key: "k", permits: 3 }))
    expect(yield* bulkhead.state({ key: "k" })).toEqual({
      limit: 3,
      running: 2,
      available: 1,
      queued: 1,
      queueAvailable: 1
    })
    expect(yield* healthOf("bulkhead")).toMatchObject({ keys: 1, running: 2, queued: 1, limit: 3 })
    expect(only(events, "BulkheadChanged").at(-1)).toMatchObject({ running: 2, queued: 1, limit: 3 })
    yield* advance(100)
    expect(only(events, "Waited")).toMatchObject([{ key: "k", waitedMs: 100 }])
    yield* advance(100)
    expect(only(events, "BulkheadChanged").at(-1)).toMatchObject({ running: 0, queued: 0 })
    yield* bulkhead.reconfigure({ concurrency: 5 })
    expect(only(events, "BulkheadChanged").at(-1).limit).toBe(5)
    expect(yield* pendingSleeps).toBe(0)
  })

  scenario("a call that needs more than all permits is refused at once", options, function* (bulkhead) {
    expect(yield* Effect.flip(bulkhead.protect(ok, { key: "k", permits: 4 }))).toMatchObject({
      reason: "full",
      key: "k"
    })
    expect((yield* Effect.flip(bulkhead.protect(ok, { permits: 4 })) as any).key).toBeUndefined()
  })

  scenario(
    "a wait ends at maxWait, and with a maxWait of 0 the reason is full",
    { ...options, maxWait: 50 },
    function* (bulkhead) {
      yield* advance(7000)
      yield* settled(bulkhead.protect(Effect.never, { permits: 3 }))
      const waiter = yield* settled(bulkhead.protect(ok))
      yield* advance(49)
      expect(peek(waiter)).toBe("pending")
      yield* advance(1)
      yield* bulkhead.reconfigure({ maxWait: 0 })
      expect([peek(waiter), yield* outcome(bulkhead.protect(ok))]).toEqual(["BulkheadFullError:max-wait", FULL])
    }
  )

  scenario("past maxKeys, a call is refused and holds nothing", { ...options, maxKeys: 1 }, function* (bulkhead) {
    yield* settled(bulkhead.protect(Effect.never))
    expect(yield* outcome(bulkhead.protect(ok, { key: "new" }))).toBe("BulkheadFullError:too-many-keys")
    expect((yield* bulkhead.state({ key: "new" })).running).toBe(0)
  })
})

scenario("a waiter that a lower limit leaves too heavy is refused", { concurrency: 3, queue: 2 }, function* (bulkhead) {
  yield* settled(bulkhead.protect(Effect.never, { permits: 2 }))
  const waiters = [
    yield* settled(bulkhead.protect(ok, { permits: 3 })),
    yield* settled(bulkhead.protect(ok, { permits: 2 }))
  ]
  yield* bulkhead.reconfigure({ concurrency: 2 })
  yield* settle
  expect(waiters.map(peek)).toEqual([FULL, "pending"])
})

scenario(
  "only a higher priority takes the permits that a heavy call waits for",
  { concurrency: 3, queue: 5 },
  function* (bulkhead) {
    yield* start(bulkhead.protect(Effect.never))
    const heavy = yield* start(bulkhead.protect(ok, { permits: 3 }))
    const light = yield* start(bulkhead.protect(ok))
    expect([yield* outcome(bulkhead.protect(ok, { priority: "high" })), peek(light)]).toEqual(["ok", "pending"])
    yield* Fiber.interrupt(heavy)
    yield* settle
    expect(peek(light)).toBe("ok")
  }
)

scenario("the reported limit is the sum over keys", { concurrency: 3 }, function* (bulkhead) {
  yield* startMany(2, (key) => bulkhead.protect(Effect.never, { key: String(key) }))
  expect((yield* healthOf("bulkhead")).limit).toBe(6)
})

scenario(
  "while the store is down, onStoreError decides",
  { concurrency: 1, shared: true },
  function* (bulkhead, { link }) {
    yield* settled(bulkhead.protect(Effect.never))
    const ask = (onStoreError) => outcome(bulkhead.protect(ok, { onStoreError }))
    expect(yield* ask("allow")).toBe(FULL)
    link.isDown = true
    expect(yield* Effect.forEach(["local", "allow", "fail"], ask)).toEqual([FULL, "ok", "StoreError:unavailable"])
  }
)

describe("adaptive", () => {
  const adaptive = { concurrency: "adaptive" }
  const limitOf = (bulkhead, key?) => Effect.map(bulkhead.state({ key }), ({ limit }: any) => limit)
  const serve = function* (bulkhead, key?) {
    yield* startMany(yield* limitOf(bulkhead, key) as any, () => bulkhead.protect(after(100), { key }))
    yield* advance(100)
  }

  scenario(
    "health sums the keys' limits through growth, reset and new bounds",
    adaptive,
    function* (bulkhead, { events }) {
      const first = yield* limitOf(bulkhead)
      yield* serve(bulkhead, "a")
      yield* serve(bulkhead, "b")
      const grown = yield* limitOf(bulkhead, "a")
      expect([grown > first, (yield* healthOf("bulkhead")).limit]).toEqual([true, 2 * grown])
      yield* bulkhead.reconfigure({ maxKeys: 50 })
      yield* bulkhead.reset({ key: "unknown" })
      yield* bulkhead.reset({ key: "a" })
      expect(only(events, "BulkheadChanged").at(-1).limit).toBe(first + grown)
      yield* bulkhead.reconfigure({ maxConcurrency: 2 })
      expect((yield* healthOf("bulkhead")).limit).toBe(4)
    }
  )

  scenario("an idle key's limit is remembered for five minutes", adaptive, function* (bulkhead) {
    const crowd = (prefix) =>
      Effect.forEach(Array(100).keys(), (index) => bulkhead.protect(ok, { key: prefix + index }))
    const first = yield* limitOf(bulkhead)
    yield* advance("1 hour")
    yield* serve(bulkhead, "idle")
    yield* advance("4 minutes")
    yield* crowd("a")
    expect(yield* limitOf(bulkhead, "idle")).toBeGreaterThan(first)
    yield* advance("2 minutes")
    yield* crowd("b")
    expect(yield* limitOf(bulkhead, "idle")).toBe(first)
  })

  scenario("unless a new key needs its room", { ...adaptive, maxKeys: 1 }, function* (bulkhead) {
    yield* serve(bulkhead, "idle")
    yield* bulkhead.protect(ok, { key: "new" })
    expect(yield* healthOf("bulkhead")).toMatchObject({ keys: 1, limit: yield* limitOf(bulkhead, "new") })
  })

  scenario("a call that is heavier than the limit runs alone", adaptive, function* (bulkhead) {
    yield* start(bulkhead.protect(after(100)))
    const heavy = yield* start(bulkhead.protect(now, { permits: 5000 }))
    yield* advance(100)
    expect(peek(heavy)).toBe(100)
  })

  scenario(
    "a reset keeps the holders and the waiters",
    { ...adaptive, maxConcurrency: 1, queue: 5 },
    function* (bulkhead) {
      yield* start(bulkhead.protect(after(100)))
      const waiter = yield* start(bulkhead.protect(now))
      yield* bulkhead.reset()
      yield* advance(100)
      expect([peek(waiter), (yield* healthOf("bulkhead")).limit, yield* pendingSleeps]).toEqual([100, 1, 0])
    }
  )
})

scenario(
  "a call that takes a free permit is announced as it starts and as it ends",
  { concurrency: 2 },
  function* (bulkhead, { events }) {
    yield* bulkhead.protect(ok)
    expect(only(events, "BulkheadChanged").map(({ running }) => running)).toEqual([1, 0])
  }
)

describe.each([false, true])("shared: %s", (shared) => {
  scenario(
    "a waiter that leaves after its wait has ended is counted out once",
    { concurrency: 1, queue: 2, maxWait: 50, shared },
    function* (bulkhead) {
      yield* settled(bulkhead.protect(Effect.never))
      yield* settled(bulkhead.protect(ok))
      yield* advance(50)
      expect(yield* healthOf("bulkhead")).toMatchObject({ running: 1, queued: 0 })
    }
  )

  scenario(
    "a higher priority pushes the last waiter out of a full queue",
    { concurrency: 1, queue: 1, shared },
    function* (bulkhead) {
      yield* settled(bulkhead.protect(after(100)))
      const waiters = [yield* settled(bulkhead.protect(ok)), yield* settled(bulkhead.protect(ok, { priority: "high" }))]
      expect(yield* outcome(bulkhead.protect(ok, { priority: "high" }))).toBe(FULL)
      yield* advance(100)
      expect(waiters.map(peek)).toEqual(["BulkheadFullError:shed", "ok"])
    }
  )
})

describe("a shared permit", () => {
  const shared = { concurrency: 1, queue: 5, shared: true }

  scenario("goes to this process's next waiter without a release", shared, function* (bulkhead, { link }) {
    const release = vi.spyOn(link.store, "release")
    const calls = yield* startMany(3, () => bulkhead.protect(after(10, now)))
    yield* advance(25)
    expect(release).not.toHaveBeenCalled()
    yield* advance(5)
    expect([calls.map(peek), release.mock.calls.length]).toEqual([[10, 20, 30], 1])
  })

  scenario("is released once this process has had it for long", shared, function* (bulkhead, { link }) {
    const release = vi.spyOn(link.store, "release")
    const calls = yield* startMany(2, () => bulkhead.protect(after(2000, now)))
    yield* advance(2000)
    expect(release).toHaveBeenCalledOnce()
    yield* advance(2000)
    expect(calls.map(peek)).toEqual([2000, 4000])
  })
})
