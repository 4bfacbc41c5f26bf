import { describe, expect, it } from "@effect/vitest"
import { Duration, Effect, Fiber, Schedule } from "effect"
import { Backoff, BulkheadFullError, CircuitOpenError, RateLimitError, Resilience, When } from "../../../src/index.ts"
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

const backoff = { type: "immediate" } as const

/** How many tries a retry makes of an effect. */
const triesOf = (effect, options) =>
  Effect.suspend(() => {
    let tries = 0
    return Effect.map(
      Effect.exit(
        Resilience.retry(
          Effect.suspend(() => (tries++, effect)),
          { backoff, ...options }
        )
      ),
      () => tries
    )
  })

describe("retry", () => {
  scenario("numbers its attempts, reports them, and gives back the very same error", function* (events) {
    const attempts: Array<number> = []
    const call = Effect.flatMap(Resilience.attempt, (n) => (attempts.push(n), failing))
    expect(yield* Effect.flip(call.pipe(Resilience.retry({ retries: 2, backoff })))).toBe(boom)
    expect(attempts).toEqual([1, 2, 3])
    expect(tags(events)).toEqual([
      "AttemptEnded",
      "RetryScheduled",
      "AttemptEnded",
      "RetryScheduled",
      "AttemptEnded",
      "RetryGaveUp",
      "CallEnded"
    ])
    expect(events[4]).toMatchObject({ attempt: 3, outcome: "failure", error: boom })
  })

  it.effect("an inner retry counts from 1 inside an outer one", () =>
    Effect.gen(function* () {
      const attempts: Array<number> = []
      const policy = Resilience.retry({ retries: 1, backoff })
      yield* Effect.exit(Effect.flatMap(Resilience.attempt, (n) => (attempts.push(n), failing)).pipe(policy, policy))
      expect(attempts).toEqual([1, 2, 1, 2])
    })
  )

  const open = Effect.fail(new CircuitOpenError({ policy: "p", reason: "open" }))
  it.effect.each([
    ["three retries by default", failing, {}, 4],
    ["a Schedule decides how many", failing, { backoff: Backoff.immediate({ retries: 6 }) }, 7],
    ["retries bounds a Schedule", failing, { backoff: Schedule.forever, retries: 1 }, 2],
    ["a list decides how many", failing, { backoff: { type: "delays", delays: [0, 0, 0, 0, 0] } }, 6],
    ["when", failing, { when: When.tag("Other") }, 1],
    ["unless", failing, { unless: When.instanceOf(Error) }, 1],
    ["a defect", Effect.die(boom), {}, 1],
    ["an interruption", Effect.interrupt, {}, 1],
    ["an open circuit", open, {}, 1],
    ["an open circuit, with unless", open, { unless: () => false }, 1],
    ["an open circuit that when chooses", open, { when: When.rejected }, 4],
    ["a full bulkhead", Effect.fail(new BulkheadFullError({ policy: "p", reason: "full" })), {}, 1],
    ["a cost that can never fit", Effect.fail(new RateLimitError({ policy: "p", reason: "cost-too-high" })), {}, 1],
    ["a hint past maxRetryAfter", Effect.fail({ retryAfterMs: 60_001 }), {}, 1]
  ] as const)("%s", ([, effect, options, tries]) =>
    Effect.map(triesOf(effect, options), (made) => expect(made).toBe(tries))
  )

  it.effect("returns the last result when retries run out", () =>
    Effect.map(Resilience.retry(Resilience.attempt, { backoff, whenResult: (n) => n < 99 }), (last) =>
      expect(last).toBe(4)
    )
  )

  it.effect("waits out a hint, from the error or from retryAfter", () =>
    Effect.gen(function* () {
      const run = (effect, options) =>
        start(Effect.andThen(Effect.exit(Resilience.retry(effect, { retries: 1, backoff, ...options })), now))
      const fibers = [
        yield* run(Effect.fail({ retryAfter: Duration.seconds(5) }), {}),
        yield* run(Effect.succeed(3), { whenResult: () => true, retryAfter: (seconds) => `${seconds}s` }),
        yield* run(Effect.fail(7), { backoff: Backoff.fromFunction((_, error: number) => error) })
      ]
      yield* advance(10_000)
      expect(fibers.map(peek)).toEqual([5000, 3000, 7])
    })
  )

  it.effect("collects the first error and the latest 99", () =>
    Effect.gen(function* () {
      const error = yield* Effect.flip(
        Resilience.retry(Effect.flatMap(Resilience.attempt, Effect.fail), {
          backoff,
          retries: 149,
          collectErrors: true
        })
      )
      expect(error).toMatchObject({ _tag: "RetryError", name: "RetryError", attempts: 150, cause: 150 })
      expect([error.errors.length, error.errors[0], error.errors[1], error.errors.at(-1)]).toEqual([100, 1, 52, 150])
    })
  )

  it.effect("a predicate that throws is a defect", () =>
    Effect.map(
      outcome(
        Resilience.retry(failing, {
          when: () => {
            throw new Error("bad")
          }
        })
      ),
      (name) => expect(name).toBe("defect:bad")
    )
  )

  scenario("under a total timeout of 1 s, 15 retries end in time with the call's own error", function* (events) {
    const fiber = yield* start(
      failing.pipe(
        Resilience.retry({ retries: 15, backoff: { type: "exponential", base: 100 } }),
        Resilience.timeout("1s")
      )
    )
    yield* advance(700)
    expect(peek(fiber)).toBe("boom")
    expect(events.at(-2)).toMatchObject({ _tag: "RetryGaveUp", reason: "deadline", attempts: 4 })
    expect(yield* pendingSleeps).toBe(0)
  })
})

describe("budget", () => {
  scenario(
    "true allows 10% of first tries plus 100 in 10 s, by name, and the caller gets the last error",
    function* (events) {
      const call = Effect.suspend(() => Resilience.retry(failing, { name: "a", backoff, budget: true }))
      expect(tally(yield* times(500, call))).toEqual({ boom: 500 })
      expect(tags(events, /RetryScheduled/)).toHaveLength(150)
      expect(events.findLast((event) => event._tag === "BudgetDenied")).toMatchObject({ name: "a", stage: "retry" })
      expect(yield* triesOf(failing, { name: "b", budget: true })).toBe(4)
      yield* advance(9999)
      expect(yield* triesOf(failing, { name: "a", budget: true })).toBe(1)
      yield* advance(501)
      expect(yield* triesOf(failing, { name: "a", budget: true })).toBe(4)
    }
  )

  scenario("policies can share one, and perKey splits one", function* (events) {
    const budget = Resilience.makeBudget({ ratio: 0, minimum: 4 })
    expect([yield* triesOf(failing, { name: "a", budget }), yield* triesOf(failing, { name: "b", budget })]).toEqual([
      4, 2
    ])
    const policy = Resilience.standard({ retry: { backoff, budget: { ratio: 0, minimum: 1, perKey: true } } })
    events.length = 0
    for (const key of ["x", "x", "y"]) yield* Effect.exit(policy(failing, { key }))
    expect(events.filter((event) => event._tag === "RetryScheduled").map((event) => event.key)).toEqual(["x", "y"])
  })
})

describe("timeout", () => {
  scenario("interrupts the call, and fails once its finalizers have run", function* (events) {
    const fiber = yield* start(
      Resilience.timeout(Effect.ensuring(Effect.never, Effect.sleep(50)), { duration: "1s", name: "slow" })
    )
    yield* advance(1049)
    expect(peek(fiber)).toBe("pending")
    yield* advance(1)
    expect(peek(fiber)).toBe("TimeoutError")
    expect(events).toEqual([{ _tag: "TimedOut", name: "slow", timeoutMs: 1000 }])
  })

  it.effect("the earliest deadline is visible inside, and none is left behind", () =>
    Effect.gen(function* () {
      const fiber = yield* start(
        after(100, Effect.map(Resilience.timeLeft, Duration.toMillis)).pipe(
          Resilience.timeout("5s"),
          Resilience.timeout("1s")
        )
      )
      yield* advance(100)
      expect([peek(fiber), yield* pendingSleeps, Duration.toMillis(yield* Resilience.timeLeft)]).toEqual([
        900,
        0,
        Infinity
      ])
    })
  )

  it.effect("each timeout has a timer of its own, and fires on time", () =>
    Effect.gen(function* () {
      const lengths = [300, 100, 200, 100.5, 2_592_000_000]
      const fibers = yield* Effect.forEach(lengths, (millis) =>
        start(Effect.andThen(Effect.ignore(Resilience.timeout(Effect.never, millis)), now))
      )
      expect(yield* pendingSleeps).toBe(lengths.length)
      yield* advance("31 days")
      expect(fibers.map(peek)).toEqual(lengths)
    })
  )

  it.live("fires on the real clock, also around a retry that never waits", () =>
    Effect.map(
      outcome(
        Effect.never.pipe(
          Resilience.timeout(2),
          Resilience.retry({ retries: Infinity, backoff }),
          Resilience.timeout(30)
        )
      ),
      (name) => expect(name).toBe("TimeoutError")
    )
  )
})

describe("fallback", () => {
  it.effect.each([
    ["a value", Resilience.fallback(failing, "guest"), "guest"],
    ["a value that looks like options", Resilience.fallback(failing, { name: "guest" }), { name: "guest" }],
    ["a function", failing.pipe(Resilience.fallback((error) => error.message + "!")), "boom!"],
    ["an Effect", failing.pipe(Resilience.fallback(ok)), "ok"],
    ["an Effect, with a predicate", failing.pipe(Resilience.fallback(ok, { when: () => true })), "ok"],
    ["a promise", failing.pipe(Resilience.fallback(async () => "later")), "later"],
    [
      "an error that is not chosen",
      failing.pipe(Resilience.fallback("guest", { when: When.property("code", 1) })),
      "boom"
    ],
    [
      "a chosen result",
      ok.pipe(Resilience.fallback((result) => `not ${result}`, { whenResult: (result) => result === "ok" })),
      "not ok"
    ],
    ["a defect", Resilience.fallback(Effect.die(boom), "guest"), "defect:boom"],
    ["a fallback that fails", Resilience.fallback(failing, () => Effect.fail("second")), "second"]
  ] as const)("%s", ([, effect, expected]) => Effect.map(outcome(effect), (name) => expect(name).toEqual(expected)))

  scenario("does not replace an interruption", function* (events) {
    const fiber = yield* start(Resilience.fallback(Effect.never, "guest"))
    yield* Fiber.interrupt(fiber)
    expect([peek(fiber), events]).toEqual(["interrupted", []])
  })
})

describe("waitFor", () => {
  it.effect("polls until the result is the one waited for, fails with the poll's error, and gives up in time", () =>
    Effect.gen(function* () {
      const fibers = yield* Effect.forEach(
        [
          Resilience.waitFor(now, { until: (time) => time >= 250, timeout: "1s" }),
          Resilience.waitFor(now, { backoff: { type: "delays", delays: [30] }, timeout: "1s" }),
          Resilience.waitFor(failing, { timeout: "1s" }),
          Resilience.waitFor(Effect.succeed(false), { interval: 400, timeout: "1s" }),
          Resilience.waitFor(Effect.succeed(false), { backoff: Schedule.recurs(2), timeout: "1s" }),
          Resilience.waitFor(Effect.never, { timeout: "1s" })
        ],
        start
      )
      yield* advance(800)
      expect(fibers.map(peek)).toEqual([300, 30, "boom", "TimeoutError", "TimeoutError", "pending"])
      yield* advance(200)
      expect(peek(fibers[5]!)).toBe("TimeoutError")
    })
  )
})
