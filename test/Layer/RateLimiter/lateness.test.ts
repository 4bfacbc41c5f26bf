/** A limiter whose timers fire late, or whose calls start after their turn. */
import { describe, expect } from "@effect/vitest"
import { Clock, Duration, Effect } from "effect"
import { RateLimiter, RateLimiterLayer, Resilience } from "../../../src/index.ts"
import { advance, now, ok, peek, settle, start, startMany } from "../../support/index.ts"
import { scenariosOf } from "../../support/stage.ts"

const scenario = scenariosOf(RateLimiter, RateLimiterLayer)

const withClock = (effect, change): any =>
  Effect.clockWith((clock) =>
    Effect.provideService(effect, Clock.Clock, Object.assign(Object.create(clock), change(clock)))
  )

/** Every timer that `effect` sets fires `millis` late. */
const withLateTimers = (effect, millis) =>
  withClock(effect, (clock) => ({ sleep: (duration) => clock.sleep(Duration.sum(duration, Duration.millis(millis))) }))

describe("a bucket that allows a call every 10 ms", () => {
  const options = { limit: 1, per: 10, maxWait: "1 min" }
  for (const [name, lateMs, starts] of [
    ["keeps its rate when timers are a little late", 3, [0, 13, 23, 33, 43]],
    ["forgives no more than 4 ms of a late timer", 7, [0, 17, 30, 43, 56]],
    ["lets no burst through after a timer that is very late", 100, [0, 110, 216, 322, 428]]
  ] as const) {
    scenario(name, options, function* (limiter) {
      yield* advance(7000)
      const calls = yield* startMany(5, () => withLateTimers(limiter.protect(now), lateMs))
      yield* advance(1000)
      expect(calls.map((call) => peek(call) - 7000)).toEqual(starts)
    })
  }

  scenario("forgives nothing to a call that came after the timer was due", options, function* (limiter) {
    yield* limiter.protect(ok)
    yield* start(withLateTimers(limiter.protect(ok), 3))
    yield* advance(13)
    const later = yield* startMany(2, () => limiter.protect(now))
    yield* advance(100)
    expect(later.map(peek)).toEqual([20, 30])
  })
})

scenario(
  "a bucket that allows a call every millisecond starts those that a late timer has kept back",
  { limit: 1, per: 1, maxWait: "1 min" },
  function* (limiter) {
    const calls = yield* startMany(7, () => withLateTimers(limiter.protect(now), 2))
    yield* advance(100)
    expect(calls.map(peek)).toEqual([0, 3, 3, 3, 6, 6, 6])
  }
)

scenario(
  "a waiter whose deadline passes before its late timer fires spends nothing",
  { limit: 1, per: 100, maxWait: "1 min" },
  function* (limiter) {
    yield* limiter.protect(ok)
    const waiter = yield* start(withLateTimers(Resilience.timeout(limiter.protect(ok), 120), 50))
    yield* advance(150)
    expect([peek(waiter), (yield* limiter.state()).remaining]).toEqual(["RateLimitError:deadline", 1])
  }
)

describe.each([false, true])("a call whose turn is at 1000 ms; shared: %s", (shared) => {
  for (const [algorithm, lateMs, nextAt] of [
    ["sliding-window", 300, 2300],
    ["sliding-window", 0, 2000],
    ["token-bucket", 300, 2000]
  ] as const) {
    scenario(
      `and which starts ${lateMs} ms late lets a ${algorithm} start the next at ${nextAt} ms`,
      { algorithm, limit: 1, per: 1000, maxWait: "1 min", shared },
      function* (limiter) {
        yield* limiter.protect(ok)
        // A listener runs between the turn and the start, so the time that it takes makes the call late.
        const slowListener = Effect.clockWith((clock: any) => {
          const { currentTimeMillisUnsafe, monotonicTimeNanosUnsafe } = clock
          let stalled = 0
          clock.currentTimeMillisUnsafe = () => currentTimeMillisUnsafe() + stalled
          clock.monotonicTimeNanosUnsafe = () => monotonicTimeNanosUnsafe() + BigInt(stalled * 1e6)
          return Resilience.onEvent(limiter.protect(ok), ({ _tag }) => {
            if (_tag === "Waited") stalled = lateMs
          })
        })
        yield* start(slowListener)
        yield* settle
        yield* advance(1000)
        expect(1000 + lateMs + (yield* limiter.check()).retryAfterMs).toBe(nextAt)
      }
    )
  }
})
