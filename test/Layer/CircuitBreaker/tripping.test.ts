import { inspect } from "node:util"
import { describe, expect } from "@effect/vitest"
import { Cause, Effect, Fiber } from "effect"
import { TestClock } from "effect/testing"
import { CircuitOpenError, RateLimitError, Resilience } from "../../../src/index.ts"
import { advance, after, boom, failing, ok, start, times } from "../../support/index.ts"
import { once, scenario } from "./support.ts"

const timedOut = Effect.fail(new Cause.TimeoutError())

describe("tripping", () => {
  for (const [options, calls, reason] of [
    [{ consecutiveFailures: 3 }, [failing, failing, ok, failing, failing, failing], "consecutiveFailures"],
    [{}, [...Array(5).fill(failing), ...Array(5).fill(ok)], "failureRate"],
    [{ failureCount: 2 }, [failing, ok, ok, Effect.die(boom)], "failureCount"],
    [{ timeoutCount: 2 }, [timedOut, failing, failing, timedOut], "timeoutCount"],
    [{ failureRate: "75%", windowCalls: 4 }, [ok, ok, ok, ok, failing, failing, failing], "failureRate"],
    [
      { slowCallRate: 0.5, slowCallDuration: 100, minimumCalls: 4 },
      [after(99), ok, after(100), after(100)],
      "slowCallRate"
    ]
  ] as const) {
    scenario(
      `${JSON.stringify(options)} opens at exactly the last of ${calls.length} calls`,
      options,
      function* ({ breaker, call, tag }) {
        for (const effect of calls) {
          expect(yield* tag).toBe("Closed")
          yield* start(call(effect))
          yield* advance(100)
        }
        expect(yield* breaker.state()).toMatchObject({ _tag: "Open", reason })
      }
    )
  }

  scenario("failures leave a time window", { failureCount: 2, window: "10s" }, function* ({ breaker, call }) {
    yield* times(1, call(failing))
    yield* advance(10_000)
    yield* times(1, call(failing))
    expect(yield* breaker.state()).toMatchObject({
      _tag: "Closed",
      calls: 1,
      failures: 1,
      consecutiveFailures: 2,
      lastFailure: boom
    })
  })

  scenario("a rejection says who made it, why, and when to return", once, function* ({ call, events }) {
    yield* times(1, call(failing, { name: "users", key: "eu" }))
    yield* advance(2000)
    const error = yield* Effect.flip(call(ok, { name: "users", key: "eu" }))
    expect(error).toBeInstanceOf(CircuitOpenError)
    for (const text of [JSON.stringify(error), inspect(error), error.stack])
      expect(text).toContain("the circuit is open")
    expect(error).toMatchObject({
      _tag: "CircuitOpenError",
      name: "CircuitOpenError",
      policy: "users",
      key: "eu",
      reason: "open",
      retryAfterMs: 3000
    })
    expect(events).toMatchObject([
      { _tag: "CircuitOpened", openForMs: 5000, error: boom },
      { _tag: "Rejected", stage: "circuitBreaker" }
    ])
    expect([yield* call(ok, { name: "users", key: "us" }), yield* call(ok, { key: "eu" })]).toEqual(["ok", "ok"])
  })

  scenario(
    "overrides change the defaults by name",
    { ...once, window: "1s", overrides: { payments: { consecutiveFailures: 2, windowCalls: 5 } } },
    function* ({ call }) {
      expect(yield* times(3, call(failing, { name: "payments" }))).toEqual(["boom", "boom", "CircuitOpenError:open"])
    }
  )

  scenario(
    "our own rejections, ignored errors and interruptions do not count; chosen results do",
    once,
    function* ({ breaker, call, tag }) {
      yield* times(1, call(Effect.fail(new RateLimitError({ policy: "p", reason: "limit" }))))
      yield* times(1, call(failing, { when: () => false }))
      yield* Fiber.interrupt(yield* start(call(Effect.never)))
      expect(yield* breaker.state()).toMatchObject({ _tag: "Closed", calls: 0 })
      expect(yield* call(ok, { whenResult: () => true })).toBe("ok")
      expect(yield* tag).toBe("Open")
    }
  )

  scenario(
    "a hung call counts inside a timeout, but not if it had less than half of it",
    once,
    function* ({ call, tag }) {
      yield* start(Resilience.timeout(after(501, call(Effect.never)), 1000))
      yield* advance(1000)
      expect(yield* tag).toBe("Closed")
      yield* start(Resilience.timeout(after(500, call(Effect.never)), 1000))
      yield* advance(1000)
      expect(yield* tag).toBe("Open")
    }
  )

  scenario(
    "time in our own queue is neither slowness nor a timeout",
    { ...once, slowCallRate: 1, slowCallDuration: 100, minimumCalls: 1 },
    function* ({ breaker, call }) {
      const queue = Resilience.standard({ bulkhead: { concurrency: 1, queue: 5 } })
      yield* start(queue(after(2000)))
      yield* start(Resilience.timeout(call(queue(ok)), 1000))
      yield* start(call(Resilience.timeout(queue(ok), 1000)))
      yield* start(call(queue(ok)))
      yield* advance(2000)
      expect(yield* breaker.state()).toMatchObject({ _tag: "Closed", calls: 1, slowCalls: 0, failures: 0 })
    }
  )

  scenario("observe mode reports and rejects nothing", { ...once, mode: "observe" }, function* ({ call, events, tag }) {
    expect(yield* times(3, call(failing))).toEqual(["boom", "boom", "boom"])
    expect([yield* tag, events.at(-1).enforced]).toEqual(["Open", false])
  })

  scenario("setting the wall clock back changes nothing", once, function* ({ call, tag }) {
    yield* advance(1_000_000)
    yield* times(1, call(failing))
    yield* TestClock.setTime(0)
    yield* advance(5000)
    expect(yield* tag).toBe("HalfOpen")
  })
})
