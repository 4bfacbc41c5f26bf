import { describe, expect, it } from "@effect/vitest"
import { Duration, Effect, Random, Schedule } from "effect"
import { Backoff, expBackoff, InvalidOptionsError } from "../../src/index.ts"
import { advance, failing, now, peek, start, startMany } from "../support/index.ts"

const delays = (schedule, count, input?: unknown, seed = 1): Array<number> =>
  Effect.runSync(
    Effect.gen(function* () {
      const step = yield* Schedule.toStep(schedule)
      const seen: Array<number> = []
      yield* Effect.ignore(
        Effect.forEach(Array(count).keys(), () =>
          Effect.map(step(0, input), ([, delay]) => seen.push(Duration.toMillis(delay)))
        )
      )
      return seen
    }).pipe(Random.withSeed(seed)) as Effect.Effect<Array<number>>
  )

const jitters = ["full", "equal", "decorrelated", "smooth"] as const
const seeds = Array.from({ length: 200 }, (_, seed) => seed)

describe("curves", () => {
  it.each([
    ["exponential", Backoff.exponential({ base: "100ms" }), [100, 200, 400, 800, 1600]],
    [
      "exponential with a factor and a cap",
      Backoff.exponential({ base: 100, factor: 3, cap: "1s" }),
      [100, 300, 900, 1000, 1000]
    ],
    ["the default cap", Backoff.exponential({ base: "10s" }), [10_000, 20_000, 30_000, 30_000, 30_000]],
    ["a base above the default cap", Backoff.exponential({ base: "1 min", retries: 2 }), [60_000, 60_000]],
    ["linear", Backoff.linear({ base: 100, step: 50 }), [100, 150, 200, 250, 300]],
    ["fibonacci", Backoff.fibonacci({ base: 10 }), [10, 10, 20, 30, 50]],
    ["constant", Backoff.constant({ delay: "1s", retries: 2 }), [1000, 1000]],
    ["immediate", Backoff.immediate({ retries: 3 }), [0, 0, 0]],
    ["no retries", Backoff.immediate({ retries: 0 }), []],
    ["fromDelays", Backoff.fromDelays(["1s", 5]), [1000, 5]],
    [
      "fromFunction",
      Backoff.fromFunction((attempt, error: number) => (attempt < 4 ? attempt * error : undefined)),
      [7, 14, 21]
    ],
    [
      "Effect's own combinators",
      Schedule.concat(Backoff.fromDelays([1, 2]), Backoff.constant({ delay: 9, retries: 1 })),
      [1, 2, 9]
    ]
  ])("%s", (_, schedule, expected) => expect(delays(schedule, 5, 7)).toEqual(expected))

  it("expBackoff makes three retries, each anywhere below its doubling bound", () => {
    const runs = seeds.map((seed) => delays(expBackoff, 10, undefined, seed))
    expect(new Set(runs.map((run) => run.length))).toEqual(new Set([3]))
    for (const [n, bound] of [100, 200, 400].entries()) {
      expect(Math.max(...runs.map((run) => run[n]!))).toBeLessThanOrEqual(bound)
      expect(Math.max(...runs.map((run) => run[n]!))).toBeGreaterThan(0.9 * bound)
      expect(Math.min(...runs.map((run) => run[n]!))).toBeLessThan(0.1 * bound)
    }
  })

  it.each([
    { base: -1 },
    { base: NaN },
    { base: "5" },
    {},
    { base: 1, factor: 0.5 },
    { base: 10, cap: 5 },
    { base: 1, jiter: "full" },
    { base: 1, retries: 1.5 },
    { base: 1, step: 1 }
  ])("refuses %j", (options) => expect(() => Backoff.exponential(options as any)).toThrow(InvalidOptionsError))
})

describe("jitter", () => {
  it("follows each formula", () => {
    const draws = Effect.runSync(Random.withSeed(Effect.replicateEffect(Random.next, 4), 1))
    const g = (t) => 2 ** t * Math.tanh(Math.sqrt(4 * t))
    let previous = 100
    const expected = {
      full: draws.map((u, n) => 100 * 2 ** n * u),
      equal: draws.map((u, n) => 50 * 2 ** n * (1 + u)),
      decorrelated: draws.map((u) => (previous = 100 + (3 * previous - 100) * u)),
      smooth: draws.map((u, n) => (100 / 1.4) * (g(n + u) - (n === 0 ? 0 : g(n - 1 + draws[n - 1]!))))
    }
    for (const jitter of jitters)
      expect(delays(Backoff.exponential({ base: 100, jitter }), 4)).toEqual(
        expected[jitter].map((value) => expect.closeTo(value, 4))
      )
  })

  it.each(jitters)("%s stays finite, within the cap and spread out, through try 1,100 and on", (jitter) => {
    for (const make of [Backoff.exponential, Backoff.fibonacci]) {
      const all = delays(make({ base: "2s", cap: "5 min", jitter }), 1600)
      expect(all.filter((delay) => delay >= 0 && delay <= 300_000)).toHaveLength(1600)
      expect(new Set(all.slice(50)).size).toBeGreaterThan(1540)
    }
  })

  it.each(jitters)("%s does not make a constant backoff grow", (jitter) =>
    expect(Math.max(...delays(Backoff.constant({ delay: 100, jitter }), 500))).toBeLessThanOrEqual(300)
  )
})

describe("with Effect's retry and repeat", () => {
  it.effect("one value serves many calls at once", () =>
    Effect.gen(function* () {
      const backoff = Backoff.fibonacci({ base: 10, retries: 4 })
      const fibers = yield* startMany(3, () => Effect.andThen(Effect.ignore(Effect.retry(failing, backoff)), now))
      const repeated = yield* start(Effect.andThen(Effect.repeat(Effect.void, backoff), now))
      yield* advance(1000)
      expect([...fibers, repeated].map(peek)).toEqual([70, 70, 70, 70])
    })
  )

  it("respectRetryAfter waits for the hint, and ends past the longest", () => {
    const backoff = Backoff.exponential({ base: 400 }).pipe(Backoff.respectRetryAfter())
    expect(delays(backoff, 3, { retryAfterMs: 1000 })).toEqual([1000, 1000, 1600])
    expect(delays(backoff, 1, { retryAfter: Duration.seconds(2) })).toEqual([2000])
    expect(delays(backoff, 3, { retryAfter: "2 min" })).toEqual([])
    expect(
      delays(Backoff.respectRetryAfter(Schedule.spaced(1), { maxRetryAfter: "1h" }), 1, { retryAfter: "2 min" })
    ).toEqual([120_000])
  })

  it.effect("within gives up before the wait that would pass the total", () =>
    Effect.gen(function* () {
      const fiber = yield* start(
        Effect.andThen(Effect.ignore(Effect.retry(failing, Backoff.within(Schedule.exponential(100), "1s"))), now)
      )
      yield* advance(5000)
      expect(peek(fiber)).toBe(700)
    })
  )
})
