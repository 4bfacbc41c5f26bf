/** What waiting calls are told, and what the controls do to them. */
import { describe, expect } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { RateLimiter, RateLimiterLayer, Resilience } from "../../../src/index.ts"
import { advance, now, ok, outcome, peek, pendingSleeps, settle, start, startMany } from "../../support/index.ts"
import { healthOf, only, scenariosOf } from "../../support/stage.ts"

const scenario = scenariosOf(RateLimiter, RateLimiterLayer)
const slow = { limit: 1, per: 1000, maxWait: 5000 }
const refusal = (call) => Effect.map(Effect.flip(call), ({ reason, retryAfterMs }: any) => [reason, retryAfterMs])

describe.each([false, true])("shared: %s", (shared) => {
  scenario("only a call that waited reports a wait", { ...slow, shared }, function* (limiter, { events }) {
    yield* advance(7000)
    const calls = yield* startMany(3, () => limiter.protect(now, { key: "k" }))
    yield* settle
    expect([(yield* limiter.state({ key: "k" })).queued, (yield* healthOf("rateLimit")).queued]).toEqual([2, 2])
    yield* advance(2000)
    expect(calls.map(peek)).toEqual([7000, 8000, 9000])
    expect(only(events, "Waited")).toMatchObject([1000, 2000].map((waitedMs) => ({ key: "k", waitedMs })))
  })

  scenario("a pause is announced, and a reset ends it at once", { ...slow, shared }, function* (limiter, { events }) {
    yield* limiter.pause(4000, { key: "k" })
    yield* limiter.pause(10)
    expect(only(events, "RateLimitPaused")).toMatchObject([
      { key: "k", pausedForMs: 4000 },
      { key: undefined, pausedForMs: 10 }
    ])
    const waiter = yield* start(limiter.protect(now, { key: "k" }))
    yield* advance(100)
    yield* limiter.reset({ key: "k" })
    yield* settle
    expect(peek(waiter)).toBe(100)
  })

  scenario("a long pause turns away the waiters at once", { ...slow, shared }, function* (limiter) {
    yield* advance(7000)
    yield* limiter.protect(ok)
    const waiter = yield* start(refusal(limiter.protect(ok)))
    yield* settle
    yield* limiter.pause(60_000)
    yield* advance(10)
    expect([peek(waiter), (yield* limiter.state()).queued]).toEqual([["paused", 60_000], 0])
  })

  scenario("a higher limit starts a waiter sooner", { ...slow, per: 4000, shared }, function* (limiter) {
    yield* limiter.protect(ok)
    const waiter = yield* start(limiter.protect(ok))
    yield* settle
    yield* limiter.reconfigure({ per: 100 })
    yield* advance(200)
    expect(peek(waiter)).toBe("ok")
  })

  scenario("check knows a cost that can never fit", { ...slow, shared }, function* (limiter) {
    expect(yield* limiter.check({ cost: 2 })).toEqual({ allowed: false, retryAfterMs: Infinity })
    expect(yield* limiter.check()).toEqual({ allowed: true, retryAfterMs: 0 })
  })

  scenario("a waiter's cost follows limits that gain a unit", { ...slow, shared }, function* (limiter) {
    yield* limiter.protect(ok)
    const waiter = yield* start(limiter.protect(ok))
    yield* settle
    const limits = [
      { limit: 5, per: "1h", unit: "tokens" },
      { limit: 1, per: 1000 }
    ]
    yield* limiter.reconfigure({ limit: undefined, per: undefined, limits })
    const before = (yield* limiter.state()).limits[0].remaining
    yield* advance(1000)
    expect([peek(waiter), (yield* limiter.state()).limits[0].remaining]).toEqual(["ok", before])
  })
})

scenario("a call is told its turn among those of its priority and above", slow, function* (limiter) {
  const join = (priority) => start(limiter.protect(now, { priority }))
  const turnOf = (priority) => refusal(Resilience.timeout(limiter.protect(ok, { priority }), 1))
  yield* advance(7000)
  yield* limiter.protect(ok)
  for (const priority of ["low", "low", "normal"]) yield* join(priority)
  const turns = Effect.map(Effect.forEach(["low", "normal", "high"], turnOf), (all) => all.map(([, wait]) => wait))
  expect(yield* turns).toEqual([4000, 2000, 1000])
  const high = yield* join("high")
  expect(yield* turns).toEqual([5000, 3000, 2000])
  yield* join("low")
  expect(yield* turns).toEqual([6000, 3000, 2000])
  yield* Fiber.interrupt(high)
  expect(yield* turns).toEqual([5000, 2000, 1000])
  yield* advance(1500)
  expect(yield* turns).toEqual([3500, 500, 500])
})

scenario("a debt puts back the turn that later calls are told", { ...slow, maxWait: 9000 }, function* (limiter) {
  yield* start(limiter.protect(Effect.andThen(Effect.sleep(500), Resilience.reportCost(3))))
  const waiters = yield* startMany(2, () => limiter.protect(now))
  expect((yield* limiter.check()).retryAfterMs).toBe(3000)
  yield* advance(500)
  expect((yield* limiter.check()).retryAfterMs).toBe(4500)
  yield* advance(3500)
  expect([waiters.map(peek), yield* pendingSleeps]).toEqual([[3000, 4000], 0])
})

scenario("a waiter that joins a line which was put back also gives up in time", slow, function* (limiter) {
  const high = () => limiter.protect(ok, { priority: "high" })
  yield* limiter.protect(ok)
  yield* start(limiter.protect(ok))
  yield* start(high())
  const late = yield* start(limiter.protect(ok))
  yield* startMany(4, high)
  yield* advance(5010)
  expect(peek(late)).toBe("RateLimitError:limit")
})

scenario("a call of the same priority pushes nobody out of a full queue", { ...slow, queue: 1 }, function* (limiter) {
  const calls = yield* startMany(3, () => limiter.protect(ok))
  yield* settle
  expect(calls.map(peek)).toEqual(["ok", "pending", "RateLimitError:queue-full"])
})

scenario(
  "a key keeps its place in maxKeys until it is unspent and unpaused",
  { ...slow, maxKeys: 1 },
  function* (limiter) {
    const other = outcome(limiter.protect(ok, { key: "other" }))
    yield* limiter.pause(3000, { key: "paused" })
    yield* advance(2000)
    expect([yield* other, (yield* healthOf("rateLimit")).keys]).toEqual(["RateLimitError:too-many-keys", 1])
    yield* advance(1001)
    expect(yield* other).toBe("ok")
  }
)

scenario(
  "keys past maxKeys follow new limits, and show in health",
  { ...slow, maxKeys: 1, overflow: "share" },
  function* (limiter) {
    for (const key of ["first", "extra"]) yield* limiter.protect(ok, { key })
    const waiter = yield* start(limiter.protect(now, { key: "extra" }))
    expect(yield* healthOf("rateLimit")).toMatchObject({ keys: 1, queued: 1 })
    yield* limiter.reconfigure({ per: 100 })
    yield* advance(100)
    expect(peek(waiter)).toBe(100)
  }
)

describe.each([false, true])("shared: %s", (shared) => {
  scenario(
    "state tells what is left of a pause, and a shorter one does not end it",
    { ...slow, shared },
    function* (limiter) {
      yield* advance(7000)
      yield* limiter.pause(4000)
      yield* advance(1000)
      yield* limiter.pause(10)
      expect(yield* limiter.state()).toMatchObject({ pausedForMs: 3000 })
      expect(yield* limiter.check()).toEqual({ allowed: false, retryAfterMs: 3000 })
      yield* advance(3500)
      expect(yield* limiter.state()).toMatchObject({ pausedForMs: 0, remaining: 1 })
    }
  )

  scenario(
    "a short pause turns away only the waiters that it makes too late",
    { ...slow, shared },
    function* (limiter) {
      yield* limiter.protect(ok)
      const waiters = yield* startMany(3, () => limiter.protect(now))
      yield* settle
      yield* limiter.pause(3500)
      yield* advance(6000)
      expect(waiters.map(peek)).toEqual([3500, 4500, expect.stringMatching(/^RateLimitError:(paused|limit)$/)])
      expect(yield* pendingSleeps).toBe(0)
    }
  )

  scenario(
    "a waiter that new limits can never serve is refused, and the next moves up",
    { ...slow, limit: 3, shared },
    function* (limiter) {
      yield* limiter.protect(ok, { cost: 3 })
      const waiters = [yield* start(limiter.protect(ok, { cost: 3 })), yield* start(limiter.protect(ok))]
      yield* settle
      yield* limiter.reconfigure({ limit: 2 })
      yield* advance(1000)
      expect(waiters.map(peek)).toEqual(["RateLimitError:cost-too-high", "ok"])
    }
  )

  scenario(
    "a higher priority pushes the last waiter out of a full queue",
    { ...slow, queue: 2, shared },
    function* (limiter) {
      yield* limiter.protect(ok)
      const waiters = yield* startMany(2, () => limiter.protect(now))
      yield* settle
      const urgent = yield* start(limiter.protect(now, { priority: "high" }))
      yield* advance(3000)
      expect([urgent, ...waiters].map(peek)).toEqual([1000, 2000, "RateLimitError:queue-full"])
    }
  )

  scenario(
    "a call whose turn is past its deadline or its maxWait is told which",
    { ...slow, maxWait: 1500, shared },
    function* (limiter) {
      yield* limiter.protect(ok)
      const hurried = yield* start(refusal(Resilience.timeout(limiter.protect(ok), 500)))
      yield* settle
      expect(peek(hurried)).toEqual(["deadline", 1000])
      const waiters = yield* startMany(2, () => limiter.protect(ok))
      yield* advance(1500)
      expect(waiters.map(peek)).toEqual(["ok", "RateLimitError:limit"])
    }
  )

  scenario(
    "when the first waiter leaves, a cheaper one starts as soon as it fits",
    { ...slow, limit: 4, shared },
    function* (limiter) {
      yield* limiter.protect(ok, { cost: 4 })
      const costly = yield* start(limiter.protect(ok, { cost: 4 }))
      const cheap = yield* start(limiter.protect(now))
      yield* advance(100)
      yield* Fiber.interrupt(costly)
      yield* advance(900)
      expect([peek(cheap), yield* pendingSleeps]).toEqual([250, 0])
    }
  )
})

describe("reconfigure drops the options that the new ones replace", () => {
  const rule = { limit: 5, per: 1000 }
  for (const [from, to, limits] of [
    [{ ...rule, burst: 9, algorithm: "token-bucket", unit: "tokens" }, { limits: [{ limit: 2, per: 50 }] }, [[2, 2]]],
    [{ limits: [rule, rule] }, { limit: 2, per: 50 }, [[2, 2]]],
    [{ ...rule, burst: 9 }, { algorithm: "fixed-window" }, [[5, 5]]]
  ]) {
    scenario(JSON.stringify(to), from, function* (limiter) {
      yield* limiter.reconfigure(to)
      expect((yield* limiter.state()).limits.map(({ limit, remaining }) => [limit, remaining])).toEqual(limits)
    })
  }
})
