/** Costs that are reported or refunded after a call has started. */
import { describe, expect } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { RateLimiter, RateLimiterLayer, Resilience } from "../../../src/index.ts"
import { advance, after, ok, outcome, peek, settle, start } from "../../support/index.ts"
import { scenariosOf } from "../../support/stage.ts"

const scenario = scenariosOf(RateLimiter, RateLimiterLayer)
const { reportCost } = Resilience
const limits = [
  { limit: 10, per: "1h" },
  { limit: 1000, per: "1h", unit: "input" },
  { limit: 100, per: "1h", unit: "output" }
]
const left = (limiter, target?) =>
  Effect.map(Effect.andThen(settle, limiter.state(target)), (state: any) => state.limits.map((each) => each.remaining))

describe.each([false, true])("shared: %s", (shared) => {
  scenario("a report for a second unit leaves the first report standing", { limits, shared }, function* (limiter) {
    const reports = Effect.andThen(reportCost({ input: 300 }), reportCost({ output: 20 }))
    yield* limiter.protect(reports, { cost: { input: 900, output: 90 } })
    expect(yield* left(limiter)).toEqual([9, 700, 80])
  })

  scenario("a report that comes after a refund charges nothing", { limits, shared }, function* (limiter) {
    yield* limiter.protect(Effect.forkDetach(after(10, reportCost(5) as any)), { count: "failures" })
    yield* advance(10)
    expect(yield* left(limiter)).toEqual([10, 1000, 100])
  })

  scenario("a call that is interrupted as it runs keeps its cost", { limits, shared }, function* (limiter) {
    const call = yield* start(limiter.protect(Effect.never))
    yield* settle
    yield* Fiber.interrupt(call)
    expect(yield* left(limiter)).toEqual([9, 1000, 100])
  })

  scenario(
    "a waiter's report counts, and its refund starts the next",
    { limit: 2, per: 2000, maxWait: "1 min", shared },
    function* (limiter) {
      yield* limiter.protect(ok, { cost: 2 })
      yield* start(limiter.protect(after(100, reportCost(0) as any), { cost: 2 }))
      const next = yield* start(limiter.protect(ok, { cost: 2 }))
      yield* advance(2099)
      expect(peek(next)).toBe("pending")
      yield* advance(50)
      expect(peek(next)).toBe("ok")
    }
  )
})

scenario("a wrong unit's error names the right ones", { limits: limits.slice(1) }, function* (limiter) {
  const messageOf = (call) => Effect.catchDefect(call, (error: any) => Effect.succeed(error.message))
  expect(yield* messageOf(limiter.protect(ok, { cost: 1 }))).toMatch(/ cost .*only the units input, output/)
  expect(yield* messageOf(limiter.check({ cost: { token: 1 } }))).toMatch(/ cost .*only the units input, output/)
  expect(yield* messageOf(limiter.protect(reportCost({ token: 1 })))).toMatch(/ reportCost .*only the units/)
  yield* limiter.reconfigure({ limit: 1, per: 1, limits: undefined })
  expect(yield* messageOf(limiter.protect(ok, { cost: { token: 1 } }))).toContain("a number, since no limit has a unit")
})

scenario("outside any limiter, a report does nothing", { limits }, function* () {
  expect(yield* outcome(Effect.andThen(reportCost({ token: 1 }), ok))).toBe("ok")
})

scenario(
  "of two limiters, both hear of a unit that they have, and the nearer of a number",
  { limits },
  function* (inner) {
    const outer = yield* RateLimiter.make({ limits: limits.slice(0, 2) } as any)
    const both = (work) => outer.protect(inner.protect(work))
    yield* both(reportCost({ input: 300, output: 20 }))
    expect([yield* left(inner), yield* left(outer)]).toEqual([
      [9, 700, 80],
      [9, 700]
    ])
    yield* both(reportCost(4))
    expect([yield* left(inner), yield* left(outer)]).toEqual([
      [5, 700, 80],
      [8, 700]
    ])
  }
)

scenario("a unit that only the outer limiter has is no mistake", { limits }, function* (outer) {
  const inner = yield* RateLimiter.make({ limit: 5, per: "1h" })
  yield* outer.protect(inner.protect(reportCost({ output: 30 })))
  expect([yield* left(inner), yield* left(outer)]).toEqual([[4], [9, 1000, 70]])
})
