import { describe, expect, it } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { MemoryStoreLayer, Resilience } from "../../../src/index.ts"
import { advance, after, now, ok, outcome, peek, pendingSleeps, start, virtualTime } from "../../support/index.ts"

const limits = [
  { limit: 3, per: 60_000 },
  { limit: 1000, per: 60_000, unit: "tokens" }
]
const OVER = "RateLimitError:limit"

describe.each([false, true])("shared: %s", (shared) => {
  const scenario = (name, options, body) =>
    it.effect(name, () => {
      const policy: any = Resilience.standard({ rateLimit: { ...options, shared } } as any)
      const left = Effect.map(policy.rateLimiter.state(), (state: any) =>
        state.limits.map(({ remaining }) => remaining)
      )
      return Effect.provide(
        Effect.gen(() => body(policy, left)),
        Layer.fresh(MemoryStoreLayer)
      ) as any
    })

  scenario("each limit is charged its own unit, and all or none are", { limits }, function* (policy, left) {
    yield* policy(ok, { cost: { tokens: 900 } })
    expect([yield* outcome(policy(ok, { cost: { tokens: 200 } })), yield* left]).toEqual([OVER, [2, 100]])
    expect(yield* policy.rateLimiter.check({ cost: { tokens: 200 } })).toEqual({ allowed: false, retryAfterMs: 6000 })
    yield* policy(ok, { cost: 2 })
    expect([yield* left, yield* outcome(policy(ok, { cost: { tokens: 1001 } }))]).toEqual([
      [0, 100],
      "RateLimitError:cost-too-high"
    ])
  })

  scenario("a unit that no limit has is refused", { limits }, function* (policy) {
    for (const call of [policy(ok, { cost: { token: 1 } }), policy(Resilience.reportCost({ token: 1 }))])
      expect(yield* outcome(call)).toBe("defect:InvalidOptionsError")
  })

  for (const algorithm of ["token-bucket", "fixed-window", "sliding-window"]) {
    scenario(
      `the last report replaces the estimate in a ${algorithm}`,
      { limits: limits.map((each) => ({ ...each, algorithm })) },
      function* (policy, left) {
        yield* policy(Effect.andThen(Resilience.reportCost({ tokens: 950 }), Resilience.reportCost({ tokens: 100 })), {
          cost: { tokens: 900 }
        })
        expect(yield* left).toEqual([2, 900])
      }
    )

    const hourly = { limit: 1000, per: "1000h", algorithm }
    const rising = Array.from({ length: 10 }, (_, index) => 110 + index)
    for (const costs of [
      [500, 200],
      [500, 50],
      [500, 800, 300],
      [50, 500, 70],
      [1e300, 200],
      [...rising, 5]
    ]) {
      for (const gap of [0, 10]) {
        scenario(
          `in a ${algorithm}, reports of ${costs.join()}, ${gap} ms apart, end as the last`,
          hourly,
          function* (policy, left) {
            yield* policy(ok, { cost: 5 })
            const reports = costs.map((cost) =>
              gap === 0 ? Resilience.reportCost(cost) : after(gap, Resilience.reportCost(cost) as any)
            )
            yield* start(policy(Effect.all(reports), { cost: 100 }))
            yield* advance(1000)
            expect(yield* left).toEqual([995 - costs.at(-1)!])
          }
        )
      }
    }
  }

  for (const algorithm of ["fixed-window", "sliding-window"]) {
    scenario(
      `in a ${algorithm}, an overrun comes back though the estimate has lapsed, and takes nothing of another call's`,
      { limit: 10, per: 1000, algorithm },
      function* (policy, left) {
        const reports = Effect.all([
          after(1100, Resilience.reportCost(7) as any),
          after(100, Resilience.reportCost(0) as any)
        ])
        yield* start(policy(reports, { cost: 4 }))
        yield* advance(1150)
        yield* policy(ok, { cost: 2 })
        expect(yield* left).toEqual([5])
        yield* advance(100)
        expect(yield* left).toEqual([8])
      }
    )
  }

  scenario(
    "an overrun comes back though a waiter was booked when it was reported",
    { limit: 10, per: 1000, algorithm: "sliding-window", maxWait: "1h" },
    function* (policy, left) {
      const reports = Effect.all([
        after(950, Resilience.reportCost(13) as any),
        after(100, Resilience.reportCost(10) as any)
      ])
      yield* start(policy(reports, { cost: 10 }))
      yield* start(policy(ok, { cost: 2 }))
      yield* advance(1100)
      expect(yield* left).toEqual([8])
    }
  )

  scenario(
    "a plain number is reported too, and a call that does not count gets all back",
    { limit: 10, per: "1h", count: "failures" },
    function* (policy, left) {
      yield* outcome(policy(Effect.andThen(Resilience.reportCost(4), Effect.fail("wrong"))))
      yield* policy(Resilience.reportCost(5))
      expect(yield* left).toEqual([6])
    }
  )

  for (const [actual, maxWait, expected] of [
    [100, "1h", 1000],
    [1500, "1h", 60_000],
    [1500, "40s", OVER]
  ] as const) {
    scenario(
      `a report of ${actual} moves a waiter with ${maxWait} to ${expected}`,
      { limits, maxWait },
      function* (policy) {
        yield* start(policy(after(1000, Resilience.reportCost({ tokens: actual }) as any), { cost: { tokens: 1000 } }))
        const waiter = yield* start(policy(now, { cost: { tokens: 500 } }))
        for (const step of [0, 1000, 59_000]) yield* advance(step)
        expect([peek(waiter), yield* pendingSleeps]).toEqual([expected, 0])
      }
    )
  }

  scenario(
    "higher priorities go first, and those they put back give up in time",
    { limit: 1, per: 1000, maxWait: 2500, queue: 3 },
    function* (policy) {
      yield* policy(ok)
      const waiters: Array<any> = []
      for (const priority of ["low", "normal", "high"]) waiters.push(yield* start(policy(now, { priority })))
      for (const step of [0, 1000, 1000, 600]) yield* advance(step)
      expect([waiters.map(peek), yield* pendingSleeps]).toEqual([[OVER, 2000, 1000], 0])
    }
  )

  scenario(
    "and push lower ones out of a full queue",
    { limit: 1, per: 1000, maxWait: "1h", queue: 1 },
    function* (policy) {
      yield* policy(ok)
      const waiters = [yield* start(policy(now)), yield* start(policy(now, { priority: "high" }))]
      for (const step of [0, 1000]) yield* advance(step)
      expect(waiters.map(peek)).toEqual(["RateLimitError:queue-full", 1000])
    }
  )
})

it("a try can report after its result is out, and at the end of a stream", async () => {
  const client = Resilience.toPromise({ rateLimit: { limits } }, { layer: (await virtualTime()).layer })
  const report = await client.execute(({ reportCost }) => reportCost, { cost: { tokens: 500 } })
  report({ tokens: 100 })
  const stream = client.stream(
    async function* ({ reportCost }) {
      yield "a"
      reportCost({ tokens: 50 })
    },
    { cost: { tokens: 900 } }
  )
  await Array.fromAsync(stream)
  expect((await client.rateLimiter.state()).limits[1]).toMatchObject({ unit: "tokens", remaining: 850 })
})
