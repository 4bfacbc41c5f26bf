import { describe, expect } from "@effect/vitest"
import { Effect, Fiber, Random, Schedule } from "effect"
import { Backoff } from "../../../src/index.ts"
import {
  advance,
  after,
  boom,
  failing,
  ok,
  outcome,
  peek,
  pendingSleeps,
  start,
  startMany,
  tags,
  tally,
  times
} from "../../support/index.ts"
import { once, scenario } from "./support.ts"

describe("probing", () => {
  const halfOpen = (call) => Effect.andThen(times(1, call(failing)), advance(5000))

  scenario("a probe that is interrupted or breaks its predicate frees its slot", once, function* ({ call, tag }) {
    yield* halfOpen(call)
    yield* Fiber.interrupt(yield* start(call(Effect.never)))
    expect(
      yield* outcome(
        call(ok, {
          whenResult: () => {
            throw boom
          }
        })
      )
    ).toBe("defect:boom")
    expect([yield* tag, yield* call(ok), yield* tag]).toEqual(["HalfOpen", "ok", "Closed"])
  })

  scenario(
    "a failed probe reopens at once, whatever minimumCalls is",
    { minimumCalls: 10, openFor: "30s" },
    function* ({ call, events, tag }) {
      yield* times(10, call(failing))
      yield* advance(30_000)
      yield* times(1, call(failing))
      yield* advance(29_999)
      expect(yield* tag).toBe("Open")
      yield* advance(1)
      yield* call(ok)
      expect(tags(events)).toEqual([
        "CircuitOpened",
        "CircuitHalfOpened",
        "CircuitOpened",
        "CircuitHalfOpened",
        "CircuitClosed"
      ])
    }
  )

  scenario("of 100 callers, one probes", once, function* ({ call }) {
    yield* halfOpen(call)
    expect(tally((yield* startMany(100, () => call(Effect.never))).map(peek))).toEqual({
      pending: 1,
      "CircuitOpenError:half-open": 99
    })
  })

  scenario(
    "several probes close at the threshold, and reopen once it is out of reach",
    { ...once, probes: 3, successThreshold: 2 },
    function* ({ call, tag }) {
      const run = (effects) => Effect.forEach(effects, (effect) => Effect.andThen(outcome(call(effect)), tag))
      yield* halfOpen(call)
      expect(yield* run([failing, ok, ok])).toEqual(["HalfOpen", "HalfOpen", "Closed"])
      yield* halfOpen(call)
      expect(yield* run([failing, failing])).toEqual(["HalfOpen", "Open"])
    }
  )

  scenario(
    "a probe that never ends reopens the circuit at probeTimeout",
    { ...once, probeTimeout: "5s" },
    function* ({ breaker, call }) {
      yield* halfOpen(call)
      yield* start(call(Effect.never))
      yield* advance(5000)
      expect(yield* breaker.state()).toMatchObject({ _tag: "Open", reason: "probeTimeout", retryAfterMs: 5000 })
      yield* advance(5000)
      expect([yield* call(ok), yield* pendingSleeps]).toEqual(["ok", 0])
    }
  )

  scenario(
    "without probeTimeout, a hung probe does not block for good, and a very slow one still closes",
    once,
    function* ({ call, tag }) {
      yield* halfOpen(call)
      yield* start(call(Effect.never))
      yield* advance(60_000)
      yield* start(call(after(90_000)))
      yield* advance(90_000)
      expect(yield* tag).toBe("Closed")
    }
  )

  for (const result of [ok, failing]) {
    scenario(
      `a late ${result === ok ? "success" : "failure"} changes no later state`,
      once,
      function* ({ breaker, call }) {
        yield* start(call(after(10_000, result)))
        yield* start(call(after(20_000, result)))
        yield* advance(1000)
        yield* halfOpen(call)
        yield* advance(4000)
        expect(yield* breaker.state()).toMatchObject({ _tag: "HalfOpen", probesSucceeded: 0 })
        yield* call(ok)
        yield* advance(10_000)
        expect(yield* breaker.state()).toMatchObject({ _tag: "Closed", calls: 0 })
      }
    )
  }

  for (const openFor of [
    Backoff.exponential({ base: "1s", retries: 3 }),
    { type: "delays", delays: ["1s", "2s", "4s"] },
    Schedule.upTo(Schedule.exponential(1000), { times: 3 })
  ]) {
    scenario(
      "openFor grows with each trip, keeps its last delay, and starts over after closing",
      { ...once, openFor },
      function* ({ call, events }) {
        for (const effect of [failing, failing, failing, failing, ok, failing])
          yield* Effect.andThen(outcome(call(effect)), advance(4000))
        expect(events.flatMap((event) => event.openForMs ?? [])).toEqual([1000, 2000, 4000, 4000, 1000])
      }
    )
  }

  scenario(
    "a health check probes in place of calls, and survives its caller",
    once,
    function* ({ breaker, call, tag }) {
      const checks = [Effect.succeed(false), Effect.never, after(100), after(100)]
      yield* breaker.reconfigure({ healthCheck: Effect.suspend(() => checks.shift()!) })
      yield* halfOpen(call)
      expect(yield* outcome(call(ok))).toBe("CircuitOpenError:open")
      yield* advance(5000)
      const waiting = yield* start(call(ok))
      expect(yield* outcome(call(ok))).toBe("CircuitOpenError:half-open")
      yield* advance(10_000)
      expect(peek(waiting)).toBe("CircuitOpenError:open")
      yield* advance(5000)
      yield* Fiber.interrupt(yield* start(call(ok)))
      yield* advance(100)
      expect(yield* tag).toBe("Closed")
      yield* halfOpen(call)
      const served = yield* start(call(ok))
      yield* advance(100)
      expect([peek(served), checks, yield* pendingSleeps]).toEqual(["ok", [], 0])
    }
  )

  scenario("rampUp lets traffic back gradually", { ...once, rampUp: "10s" }, function* ({ call }) {
    yield* halfOpen(call)
    yield* call(ok)
    for (const share of [100, 550, 1000]) {
      const seen = tally(yield* Random.withSeed(times(1000, call(ok)), 1))
      expect(Math.abs(seen.ok! - share)).toBeLessThan(50)
      expect(seen["CircuitOpenError:recovering"] ?? 0).toBe(1000 - seen.ok!)
      yield* advance(5000)
    }
  })
})
