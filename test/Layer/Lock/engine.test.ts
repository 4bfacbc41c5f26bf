import { expect } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Lock, LockLayer, Resilience } from "../../../src/index.ts"
import { advance, after, ok, outcome, peek, settle, start, startMany } from "../../support/index.ts"
import { healthOf, only, scenariosOf } from "../../support/stage.ts"

const scenario = scenariosOf(Lock, LockLayer)

for (const [place, shared] of [
  ["a local lock", false],
  ["a shared lock", true]
] as const) {
  scenario(`${place} reports its holders, their keys and their waits`, { shared }, function* (lock, { events }) {
    const calls = yield* startMany(2, () => lock.protect(after(100, Resilience.fencingToken), { key: "a" }))
    yield* settle
    expect(yield* lock.state({ key: "a" })).toEqual({ held: true, queued: 1 })
    expect(yield* lock.state({ key: "b" })).toEqual({ held: false, queued: 0 })
    expect(yield* healthOf("lock")).toMatchObject({ keys: 1, queued: 1 })
    yield* advance(300)
    const tokens = calls.map(peek)
    expect(tokens[1]).toBeGreaterThan(tokens[0])
    expect(only(events, "LockAcquired")).toMatchObject(tokens.map((fencingToken) => ({ key: "a", fencingToken })))
    expect(only(events, "LockReleased")).toMatchObject([{ key: "a" }, { key: "a" }])
    expect(only(events, "Waited")).toMatchObject([{ stage: "lock", key: "a" }])
    expect(yield* healthOf("lock")).toMatchObject({ keys: 0, queued: 0 })
  })

  scenario(`${place} says why it refuses`, { shared, queue: 1 }, function* (lock, { events }) {
    yield* start(lock.protect(Effect.never))
    expect(yield* outcome(lock.protect(ok, { maxWait: 0 }))).toBe("LockError:held")
    const waiter = yield* start(lock.protect(ok, { maxWait: 100 }))
    yield* settle
    expect(yield* outcome(lock.protect(ok))).toBe("LockError:queue-full")
    yield* advance(200)
    expect(peek(waiter)).toBe("LockError:held")
    expect(only(events, "LockReleased")).toEqual([])
  })
}

scenario("the events of a call without a key have none", undefined, function* (lock, { events }) {
  yield* lock.protect(ok)
  expect(events.map(({ _tag, key }) => [_tag, key])).toEqual([
    ["LockAcquired", undefined],
    ["LockReleased", undefined]
  ])
})

scenario("maxKeys counts a key until its last call has left", { maxKeys: 1 }, function* (lock) {
  const other = outcome(lock.protect(ok, { key: "b" }))
  const calls = yield* startMany(3, () => lock.protect(after(100), { key: "a" }))
  for (const call of calls) {
    expect(yield* other).toBe("LockError:too-many-keys")
    expect(yield* healthOf("lock")).toMatchObject({ keys: 1 })
    yield* advance(100)
    expect(peek(call)).toBe("ok")
  }
  expect(yield* other).toBe("ok")
})

scenario("a local lock outlasts its ttl, and needs no store", { ttl: 100 }, function* (lock, { link }) {
  link.isDown = true
  const holder = yield* start(lock.protect(after(5000)))
  const waiter = yield* start(lock.protect(ok))
  yield* advance(4999)
  expect([peek(holder), peek(waiter)]).toEqual(["pending", "pending"])
  yield* advance(1)
  expect([peek(holder), peek(waiter)]).toEqual(["ok", "ok"])
})

scenario("a shared lock fails with its store's error as the cause", { shared: true }, function* (lock, { link }) {
  link.isDown = true
  expect(yield* Effect.flip(lock.protect(ok))).toMatchObject({ reason: "store-failed", cause: { _tag: "StoreError" } })
})

for (const [name, options, call, ttl] of [
  ["10 s by default", {}, {}, 10_000],
  ["the layer's ttl", { ttl: 3000 }, {}, 3000],
  ["the call's ttl", { ttl: 3000 }, { ttl: 600 }, 600]
] as const) {
  scenario(`a lease that cannot be renewed lasts ${name}`, { ...options, shared: true }, function* (lock, { link }) {
    const holder = yield* start(lock.protect(Effect.never, call))
    yield* settle
    link.isDown = true
    yield* advance(ttl / 2)
    expect(peek(holder)).toBe("pending")
    yield* advance(ttl / 2)
    expect(yield* outcome(Fiber.join(holder))).toBe("LockError:lease-lost")
  })
}

scenario("a call may take another key inside its own", {}, function* (lock) {
  expect(yield* lock.protect(lock.protect(ok, { key: "b" }), { key: "a" })).toBe("ok")
  yield* start(lock.protect(after(100), { key: "b" }))
  const nested = yield* start(lock.protect(lock.protect(ok, { key: "b" }), { key: "a" }))
  yield* advance(100)
  expect(peek(nested)).toBe("ok")
})
