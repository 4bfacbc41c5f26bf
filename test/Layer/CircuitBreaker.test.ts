import { readFileSync } from "node:fs"
import { inspect } from "node:util"
import { describe, expect, it } from "@effect/vitest"
import { Cause, Effect, Exit, Fiber, Random, Schedule, Scope } from "effect"
import { TestClock } from "effect/testing"
import {
  Backoff,
  CircuitBreaker,
  CircuitBreakerLayer,
  CircuitOpenError,
  RateLimitError,
  Resilience
} from "../../src/index.ts"
import {
  advance,
  after,
  boom,
  failing,
  listening,
  ok,
  outcome,
  peek,
  pendingSleeps,
  seeded,
  start,
  startMany,
  tags,
  tally,
  times
} from "../support/index.ts"

/** A test with a breaker. `call` goes through it, and `tag` reads its state. */
const scenario = (name, options, body) =>
  it.effect(name, () =>
    listening(function* (events) {
      const breaker = yield* CircuitBreaker
      const tag = Effect.map(breaker.state(), (state) => state._tag)
      yield* body({ breaker, tag, events, call: (effect, more?) => Resilience.circuitBreaker(effect, more) })
    }).pipe(Effect.provide(CircuitBreakerLayer(options)))
  )

const once = { consecutiveFailures: 1, openFor: "5s" }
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

describe("probing", () => {
  const halfOpen = (call) => Effect.andThen(times(1, call(failing)), advance(5000))

  scenario(
    "a probe that is ignored, interrupted or breaks its predicate frees its slot",
    once,
    function* ({ call, tag }) {
      yield* halfOpen(call)
      expect(yield* outcome(call(failing, { when: () => false }))).toBe("boom")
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
    }
  )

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

describe("control", () => {
  scenario("it stays isolated until the last holder lets go", once, function* ({ breaker, call, tag }) {
    const scopes = [yield* Scope.make(), yield* Scope.make()]
    for (const scope of scopes) yield* Scope.provide(breaker.isolate(), scope)
    yield* Scope.close(scopes[0]!, Exit.void)
    yield* breaker.reset()
    expect(yield* outcome(call(ok))).toBe("CircuitOpenError:isolated")
    yield* Scope.close(scopes[1]!, Exit.void)
    expect(yield* tag).toBe("Closed")
  })

  scenario("open and reset", once, function* ({ breaker, call, tag }) {
    yield* breaker.open({ openFor: "Infinity" })
    yield* advance("400 days")
    expect((yield* Effect.flip(call(ok))).retryAfterMs).toBeUndefined()
    yield* breaker.reset()
    expect(yield* tag).toBe("Closed")
  })

  scenario(
    "past maxKeys, closed circuits make room and open ones do not",
    { ...once, maxKeys: 2 },
    function* ({ call }) {
      for (const key of ["a", "b", "c"]) yield* call(ok, { key })
      for (const key of ["d", "e"]) yield* outcome(call(failing, { key }))
      expect(yield* Effect.forEach(["d", "e", "f"], (key) => outcome(call(ok, { key })))).toEqual([
        "CircuitOpenError:open",
        "CircuitOpenError:open",
        "CircuitOpenError:too-many-keys"
      ])
      yield* advance("6 minutes")
      expect(yield* call(ok, { key: "f" })).toBe("ok")
    }
  )

  scenario(
    "reconfigure keeps the counts, and bad options change nothing",
    { failureCount: 5 },
    function* ({ breaker, call, tag }) {
      yield* times(2, call(failing))
      expect(yield* outcome(breaker.reconfigure({ failureCount: 1, probes: 0 }))).toBe("InvalidOptionsError")
      yield* breaker.reconfigure({ failureCount: 4, windowCalls: 10 })
      yield* times(1, call(failing))
      expect(yield* tag).toBe("Closed")
      yield* times(1, call(failing))
      expect(yield* tag).toBe("Open")
    }
  )

  scenario(
    "a snapshot survives JSON, and time since then counts",
    { ...once, overrides: { b: { consecutiveFailures: 9 } } },
    function* ({ breaker, call }) {
      yield* times(1, call(failing, { key: "k" }))
      yield* times(2, call(failing, { name: "b" }))
      const snapshot = JSON.parse(JSON.stringify(yield* breaker.snapshot()))
      yield* advance(2000)
      const fresh = yield* CircuitBreaker.make()
      expect((yield* Effect.flip(fresh.restore({ ...snapshot, version: 2 }))).option).toBe("snapshot.version")
      yield* fresh.restore(snapshot)
      expect(yield* fresh.state({ key: "k" })).toMatchObject({ _tag: "Open", retryAfterMs: 3000 })
      expect(yield* fresh.state({ name: "b" })).toMatchObject({ _tag: "Closed", failures: 2, consecutiveFailures: 2 })
    }
  )

  scenario("a stored version 1 snapshot opens whole", {}, function* ({ breaker }) {
    const stored = JSON.parse(readFileSync(new URL("../fixtures/snapshot-v1.json", import.meta.url), "utf8"))
    yield* TestClock.setTime(stored.savedAt)
    yield* breaker.restore(stored)
    expect(yield* breaker.snapshot()).toEqual(stored)
  })
})

it.effect("it agrees with a plain model on random histories", () =>
  Effect.gen(function* () {
    for (let seed = 0; seed < 60; seed++) {
      const random = seeded(seed)
      const probes = random.int(1, 3)
      const byTime = random() < 0.5
      const rules = {
        consecutiveFailures: random.int(2, 6),
        failureRate: random.pick([0.4, 0.7, 1]),
        minimumCalls: random.int(1, 5),
        failureCount: random.int(3, 6),
        probes,
        successThreshold: random.int(1, probes)
      }
      const breaker = yield* CircuitBreaker.make({
        ...rules,
        openFor: 300,
        ...(byTime ? { window: 2000 } : { windowCalls: 6 })
      })
      const model = {
        state: "Closed",
        era: 0,
        until: 0,
        log: [] as Array<{ at: number; failed: boolean }>,
        admitted: 0,
        good: 0,
        bad: 0
      }
      const enter = (state, time) =>
        Object.assign(model, { state, era: model.era + 1, until: time + 300, log: [], admitted: 0, good: 0, bad: 0 })
      const running: Array<any> = []
      let time = 0
      for (let step = 0; step < 150; step++) {
        const action = random()
        if (action < 0.15) {
          const jump = 100 * random.int(1, 8)
          time += jump
          yield* TestClock.adjust(jump)
        } else if (action < 0.6) {
          const call: any = { era: model.era }
          const fiber = yield* start(
            breaker.protect(
              Effect.callback((resume) => void (call.end = resume)),
              { when: (error) => error !== "ignored" }
            )
          )
          const admits = model.state === "Closed" || (model.state === "HalfOpen" && model.admitted < probes)
          expect(peek(fiber) === "pending", `seed ${seed}, step ${step}`).toBe(admits)
          if (admits) model.admitted++
          if (admits) running.push(call)
        } else if (running.length > 0) {
          const [call] = running.splice(random.int(0, running.length - 1), 1)
          const result = random.pick(["good", "good", "bad", "bad", "ignored"])
          call.end(result === "good" ? ok : Effect.fail(result))
          if (call.era === model.era && result === "ignored") model.admitted--
          else if (call.era === model.era && model.state === "HalfOpen") {
            model[result as "good" | "bad"]++
            if (model.good >= rules.successThreshold) enter("Closed", time)
            else if (probes - model.bad < rules.successThreshold) enter("Open", time)
          } else if (call.era === model.era) {
            model.log.push({ at: time, failed: result === "bad" })
            const window = byTime ? model.log.filter(({ at }) => at > time - 2000) : model.log.slice(-6)
            const failures = window.filter(({ failed }) => failed).length
            const inARow = model.log.length - 1 - model.log.findLastIndex(({ failed }) => !failed)
            const byRate = window.length >= rules.minimumCalls && failures / window.length >= rules.failureRate
            if (inARow >= rules.consecutiveFailures || failures >= rules.failureCount || byRate) enter("Open", time)
          }
        }
        if (model.state === "Open" && time >= model.until) enter("HalfOpen", time)
        expect((yield* breaker.state())._tag, `seed ${seed}, step ${step}`).toBe(model.state)
      }
    }
  })
)
