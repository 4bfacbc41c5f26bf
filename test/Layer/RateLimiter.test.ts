import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer } from "effect"
import { TestClock } from "effect/testing"
import { MemoryStoreLayer, RateLimiter, RateLimiterLayer, Resilience } from "../../src/index.ts"
import {
  advance,
  after,
  failing,
  now,
  ok,
  outcome,
  peek,
  pendingSleeps,
  seeded,
  start,
  startMany,
  tally,
  times
} from "../support/index.ts"

const algorithms = ["token-bucket", "leaky-bucket", "fixed-window", "sliding-window"] as const
const call = Resilience.rateLimit as any

describe.each([false, true])("shared: %s", (shared) => {
  const scenario = (name, options, body) =>
    it.effect(name, () =>
      Effect.provide(
        RateLimiter.use((limiter) => Effect.gen(() => body(limiter))),
        Layer.provide(RateLimiterLayer({ ...options, shared }), MemoryStoreLayer)
      )
    )

  for (const [algorithm, expected] of [
    ["token-bucket", [0, 0, 500, 1000, 1500]],
    ["leaky-bucket", [0, 500, 1000, 1500, 2000]],
    ["fixed-window", [0, 0, 1000, 1000, 2000]],
    ["sliding-window", [0, 0, 1000, 1000, 2000]]
  ] as const) {
    scenario(
      `${algorithm}: waiters start in order, on time`,
      { algorithm, limit: 2, per: "1s", maxWait: "1 min" },
      function* () {
        const fibers = yield* startMany(5, () => call(now))
        yield* advance(2000)
        expect([fibers.map(peek), yield* pendingSleeps]).toEqual([expected, 0])
      }
    )

    scenario(
      `${algorithm}: 5 in 30 days, and a sixth 50 ms later`,
      { algorithm, limit: 5, per: "30 days" },
      function* () {
        yield* times(5, call(ok))
        yield* advance(50)
        expect(yield* outcome(call(ok))).toBe("RateLimitError:limit")
      }
    )

    scenario(
      `${algorithm}: a cost that can never fit fails at once`,
      { algorithm, limit: 5, per: "1s", maxWait: "1h" },
      function* (limiter) {
        expect(yield* outcome(call(ok, { cost: 6 }))).toBe("RateLimitError:cost-too-high")
        expect(yield* limiter.check({ cost: 6 })).toEqual({ allowed: false, retryAfterMs: Infinity })
      }
    )
  }

  scenario(
    "several limits are all or nothing",
    {
      limits: [
        { limit: 10, per: "1s" },
        { limit: 100, per: "1 min" }
      ]
    },
    function* (limiter) {
      expect(tally(yield* times(100, call(ok)))).toEqual({ ok: 10, "RateLimitError:limit": 90 })
      expect(yield* limiter.state()).toMatchObject({
        remaining: 0,
        resetAfterMs: 6000,
        limits: [{ remaining: 0 }, { remaining: 90 }]
      })
    }
  )

  scenario(
    "a permit 60 s away is refused at once with maxWait 5 s",
    { limit: 1, per: "60s", maxWait: "5s" },
    function* () {
      yield* call(ok)
      expect(yield* Effect.flip(call(ok))).toMatchObject({ reason: "limit", retryAfterMs: 60_000 })
    }
  )

  scenario(
    "no wait starts that would pass the deadline, or overfill the queue",
    { limit: 1, per: "2s", maxWait: "1h", queue: 1 },
    function* () {
      yield* call(ok)
      expect(yield* outcome(Resilience.timeout(call(ok), "1s"))).toBe("RateLimitError:deadline")
      yield* start(call(ok))
      expect(yield* outcome(call(ok))).toBe("RateLimitError:queue-full")
    }
  )

  scenario(
    "a waiter that leaves spends nothing, and a small call does not overtake a large one",
    { limit: 4, per: "4s", maxWait: "1h" },
    function* () {
      yield* call(ok, { cost: 4 })
      const [leaver, large, small] = yield* startMany(3, (index) => call(now, { cost: [4, 3, 1][index] }))
      yield* advance(500)
      yield* Fiber.interrupt(leaver!)
      yield* advance(5000)
      expect([peek(large!), peek(small!)]).toEqual([3000, 4000])
    }
  )

  scenario(
    "reconfigure keeps spent quota, and waiters finish at the new rate",
    { limit: 1, per: "10s", maxWait: "1h" },
    function* (limiter) {
      const fibers = yield* startMany(4, () => call(now))
      yield* limiter.reconfigure({ per: "1s" })
      yield* advance(5000)
      expect(fibers.map(peek)).toEqual([0, 1000, 2000, 3000])
    }
  )

  scenario(
    "check spends nothing; pause and reset",
    { limit: 3, per: "3s", burst: 1, maxWait: "2s" },
    function* (limiter) {
      expect([yield* limiter.check(), yield* limiter.check()]).toEqual(
        Array(2).fill({ allowed: true, retryAfterMs: 0 })
      )
      const [, waiter] = yield* startMany(2, () => call(now))
      yield* limiter.pause("10s")
      yield* limiter.pause("1s")
      yield* advance(0)
      expect(yield* Effect.flip(call(ok))).toMatchObject({ retryAfterMs: 10_000, reason: "paused" })
      yield* advance(1000)
      expect(peek(waiter!)).toBe("RateLimitError:paused")
      yield* limiter.reset()
      expect(yield* call(ok)).toBe("ok")
    }
  )

  for (const algorithm of ["token-bucket", "fixed-window", "sliding-window"]) {
    scenario(
      `${algorithm}: counting failures lets successes through, but not parallel guesses`,
      { algorithm, limit: 3, per: "1h" },
      function* () {
        const login = (effect) => call(effect, { key: "ann", count: "failures", when: (error) => error !== "outage" })
        expect(tally([...(yield* times(10, login(ok))), ...(yield* times(10, login(Effect.fail("outage"))))])).toEqual({
          ok: 10,
          outage: 10
        })
        const guesses = yield* startMany(10, () => login(after(10, failing)))
        yield* advance(10)
        expect(tally([...guesses.map(peek), yield* outcome(login(ok))])).toEqual({ boom: 3, "RateLimitError:limit": 8 })
      }
    )
  }

  it.effect.each(algorithms)("%s agrees with a plain model on random histories", (algorithm) =>
    Effect.gen(function* () {
      for (let seed = 0; seed < 25; seed++) {
        const random = seeded(seed)
        const [limit, per] = [random.pick([1, 2, 4, 5]), 100]
        const limiter = yield* RateLimiter.make({ algorithm, limit, per, shared })
        const log: Array<{ at: number; cost: number }> = []
        const spentSince = (from) => log.filter(({ at }) => at >= from).reduce((sum, { cost }) => sum + cost, 0)
        // Each model is the algorithm's definition, over the whole history.
        const fits = {
          "token-bucket": (time, cost) =>
            log.every(({ at }) => (spentSince(at) + cost - limit) * per <= (time - at) * limit),
          "leaky-bucket": (time) => log.every(({ at, cost }) => (time - at) * limit >= cost * per),
          "sliding-window": (time, cost) => spentSince(time - per + 1) + cost <= limit,
          "fixed-window": (time, cost) => {
            const opened = log.reduce((from, { at }) => (at >= from + per ? at : from), -Infinity)
            return time >= opened + per || spentSince(opened) + cost <= limit
          }
        }[algorithm]
        for (let step = 0, time = 0; step < 60; step++) {
          const jump = random.pick([0, 0, 1, 20, 25, 99, 100])
          time += jump
          if (jump > 0) yield* TestClock.adjust(jump)
          const cost = random.int(1, limit)
          let wait = 0
          while (!fits(time + wait, cost)) wait++
          const result = yield* Effect.match(limiter.protect(ok, { cost, key: String(seed) }), {
            onSuccess: () => 0,
            onFailure: (error) => error.retryAfterMs
          })
          expect(result, `seed ${seed}, step ${step}`).toBe(wait)
          if (wait === 0) log.push({ at: time, cost })
        }
      }
    }).pipe(Effect.provide(MemoryStoreLayer))
  )
})

it.effect("a wait behind others that would pass maxWait is refused at once, until one of them leaves", () =>
  Effect.gen(function* () {
    const limiter = yield* RateLimiter.make({ limit: 1, per: "1s", maxWait: "2s" })
    const fibers = yield* startMany(3, () => limiter.protect(now))
    expect(yield* Effect.flip(limiter.protect(ok))).toMatchObject({ reason: "limit", retryAfterMs: 3000 })
    yield* Fiber.interrupt(fibers[2]!)
    const late = yield* start(limiter.protect(now))
    yield* advance(2000)
    expect(peek(late)).toBe(2000)
  })
)

it.effect("spent quota is not dropped for a new key, and survives a change of algorithm", () =>
  Effect.gen(function* () {
    const limiter = yield* RateLimiter.make({ limit: 1, per: "1s", maxKeys: 2 })
    const run = Effect.forEach(["a", "b", "c"], (key) => outcome(limiter.protect(ok, { key })))
    expect(yield* run).toEqual(["ok", "ok", "RateLimitError:too-many-keys"])
    yield* limiter.reconfigure({ algorithm: "sliding-window" })
    expect(yield* run).toEqual(["RateLimitError:limit", "RateLimitError:limit", "RateLimitError:too-many-keys"])
    yield* advance(1000)
    expect(yield* limiter.protect(ok, { key: "c" })).toBe("ok")
  })
)

it.effect("a layer with only overrides knows only their names", () =>
  Effect.gen(function* () {
    const limiter = yield* RateLimiter.make({ overrides: { search: { limit: 1, per: "1s" } } })
    expect(yield* limiter.protect(ok, { name: "search" })).toBe("ok")
    expect(
      yield* Effect.catchDefect(limiter.protect(ok, { name: "serch" }), (error: any) => Effect.succeed(error.message))
    ).toContain('Did you mean "search"')
  })
)
