import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { MemoryStoreLayer, RateLimiter } from "../../../src/index.ts"
import { advance, after, now, ok, outcome, peek, start } from "../../support/index.ts"

describe.each([false, true])("shared: %s", (shared) => {
  const scenario = (name, options, body) =>
    it.effect(name, () =>
      Effect.flatMap(RateLimiter.make({ ...options, shared }), (limiter) => Effect.gen(() => body(limiter))).pipe(
        Effect.provide(MemoryStoreLayer)
      )
    )

  scenario("a higher limit admits a cost that was too high", { limit: 2, per: "1s" }, function* (limiter) {
    const costly = outcome(limiter.protect(ok, { cost: 5 }))
    expect(yield* costly).toBe("RateLimitError:cost-too-high")
    yield* limiter.reconfigure({ limit: 5 })
    expect(yield* costly).toBe("ok")
  })

  scenario(
    "a lower limit rejects the waiters that can never fit",
    { limit: 5, per: "1s", maxWait: "1h" },
    function* (limiter) {
      yield* limiter.protect(ok, { cost: 5 })
      const waiters = yield* Effect.forEach([3, 2], (cost) => start(limiter.protect(now, { cost })))
      yield* limiter.reconfigure({ limit: 2 })
      yield* advance(1000)
      expect(waiters.map(peek)).toEqual(["RateLimitError:cost-too-high", 1000])
    }
  )

  scenario("a refund starts the next waiter at once", { limit: 1, per: "1h", maxWait: "2h" }, function* (limiter) {
    yield* start(limiter.protect(after(100), { count: "failures" }))
    const waiter = yield* start(limiter.protect(now))
    yield* advance(100)
    expect(peek(waiter)).toBe(100)
  })
})
