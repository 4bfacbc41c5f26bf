import { afterEach, describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Chaos, Resilience } from "../../../src/index.ts"
import {
  advance,
  after,
  boom,
  failing,
  now,
  ok,
  outcome,
  peek,
  pendingSleeps,
  start,
  tags,
  tally,
  times
} from "../../support/index.ts"
import { scenario } from "../../support/scenario.ts"

const byAttempt = (...effects) => Effect.flatMap(Resilience.attempt, (n) => effects[n - 1])

describe("hedge", () => {
  scenario("starts a try after each delay; the first answer wins and the others are interrupted", function* (events) {
    let stopped = 0
    const hanging = Effect.onInterrupt(Effect.never, () => Effect.sync(() => stopped++))
    const fiber = yield* start(
      Resilience.hedge(byAttempt(hanging, after(150, now), hanging), { delay: 100, hedges: 2 })
    )
    yield* advance(1000)
    expect([peek(fiber), stopped, yield* pendingSleeps]).toEqual([250, 2, 0])
    expect(events.map(({ _tag, attempt }) => [_tag, attempt])).toEqual([
      ["HedgeStarted", 2],
      ["HedgeStarted", 3],
      ["HedgeWon", 2]
    ])
  })

  it.effect.each([
    ["a failure starts the next at once", [failing, ok], {}, "ok"],
    ["when all fail, the last error", [failing, Effect.fail("second")], {}, "second"],
    [
      "a chosen result is not an answer",
      [Effect.succeed(503), Effect.succeed(200)],
      { whenResult: (status) => status === 503 },
      200
    ],
    [
      "when all results are chosen, the last",
      [Effect.succeed(503), Effect.succeed(502)],
      { whenResult: () => true },
      502
    ],
    ["an error that is not chosen is an answer", [failing, ok], { when: () => false }, "boom"],
    ["a request to wait is respected", [Effect.fail({ message: "wait", retryAfterMs: 5 }), ok], {}, "wait"],
    ["a defect", [Effect.die(boom), ok], {}, "defect:boom"]
  ] as const)("%s", ([, effects, options, expected]) =>
    Effect.map(outcome(Resilience.hedge(byAttempt(...effects), { delay: "1h", ...options })), (name) =>
      expect(name).toBe(expected)
    )
  )

  scenario("with an empty budget there is no hedge, and the first try's result is returned", function* (events) {
    const fiber = yield* start(
      Resilience.hedge(byAttempt(after(500), failing), { delay: 100, budget: { ratio: 0, minimum: 0 } })
    )
    yield* advance(500)
    expect([peek(fiber), tags(events)]).toEqual(["ok", ["BudgetDenied"]])
  })

  it.effect("a hedge that our own bulkhead refuses does not hide the first try's error", () =>
    Effect.gen(function* () {
      const fiber = yield* start(
        Resilience.standard({ hedge: { delay: 10 }, bulkhead: { concurrency: 1 } })(after(50, failing))
      )
      yield* advance(50)
      expect(peek(fiber)).toBe("boom")
    })
  )

  it.effect("a quantile delay follows recent latency", () =>
    Effect.gen(function* () {
      const policy = Resilience.hedge({ name: "q", delay: "p95" })
      const learning = yield* start(times(40, policy(after(100))))
      yield* advance(4000)
      yield* Fiber.join(learning)
      const fiber = yield* start(policy(byAttempt(Effect.never, now)))
      yield* advance(200)
      expect(peek(fiber) - 4000).toSatisfy((delay: number) => delay > 100 && delay <= 104)
    })
  )

  it.effect("in a spec, retries and hedges share one count", () =>
    Effect.gen(function* () {
      const attempts: Array<number> = []
      const policy = Resilience.standard({
        retry: { retries: 1, backoff: { type: "immediate" } },
        hedge: { delay: "1s" }
      })
      yield* Effect.exit(policy(Effect.flatMap(Resilience.attempt, (n) => (attempts.push(n), failing))))
      expect(attempts).toEqual([1, 2, 3, 4])
    })
  )
})

describe("chaos", () => {
  afterEach(() => Chaos.reset())

  it.effect("is off until switched on, for one policy or for all", () =>
    Effect.gen(function* () {
      const both = Effect.forEach(["a", "b"], (name) => outcome(Resilience.chaos(ok, { name, error: boom })))
      expect(yield* both).toEqual(["ok", "ok"])
      Chaos.enable("a")
      expect(yield* both).toEqual(["boom", "ok"])
      Chaos.enable()
      Chaos.disable("a")
      expect(yield* both).toEqual(["ok", "boom"])
      Chaos.disable()
      expect(yield* outcome(Resilience.chaos(ok, { enabled: true, error: boom }))).toBe("ok")
    })
  )

  it.effect("a seed repeats the same choice of calls, at the rate", () =>
    Effect.gen(function* () {
      const run = (seed) =>
        times(1000, Resilience.standard({ chaos: { enabled: true, rate: "30%", seed, result: () => "fake" } })(ok))
      const first = yield* run(7)
      expect(yield* run(7)).toEqual(first)
      expect(yield* run(8)).not.toEqual(first)
      expect(Math.abs(tally(first).fake! - 300)).toBeLessThan(50)
    })
  )

  it.effect("injects latency from a range, then custom behaviour, and a timeout sees it", () =>
    Effect.gen(function* () {
      let behaved = 0
      const ranged = yield* start(
        Resilience.chaos(now, { enabled: true, seed: 1, latency: { min: 100, max: 200 }, behavior: () => behaved++ })
      )
      const timed = yield* start(Resilience.standard({ timeout: 50, chaos: { enabled: true, latency: "1s" } })(ok))
      yield* advance(200)
      expect(peek(ranged)).toSatisfy((time: number) => time > 100 && time < 200)
      expect([behaved, peek(timed)]).toEqual([1, "TimeoutError"])
    })
  )
})
