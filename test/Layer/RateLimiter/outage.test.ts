/** A shared limiter whose store fails. */
import { expect } from "@effect/vitest"
import { vi } from "vitest"
import { RateLimiter, RateLimiterLayer, Resilience } from "../../../src/index.ts"
import { advance, ok, outcome, settle, times } from "../../support/index.ts"
import { only, scenariosOf } from "../../support/stage.ts"

const scenario = scenariosOf(RateLimiter, RateLimiterLayer)
const shared = { limit: 3, per: "3 min", shared: true }
const OVER = "RateLimitError:limit"

scenario("it goes on from the store's latest word, and the time since", shared, function* (limiter, { link }) {
  yield* advance("1 hour")
  yield* limiter.protect(ok)
  yield* advance("10 minutes")
  yield* times(3, limiter.protect(ok))
  yield* advance("1 minutes")
  link.isDown = true
  expect(yield* times(2, limiter.protect(ok))).toEqual(["ok", OVER])
})

scenario("a pause lasts through the outage, and no longer than it would", shared, function* (limiter, { link }) {
  yield* advance("1 hour")
  yield* limiter.pause(5000)
  yield* advance(2000)
  link.isDown = true
  expect(yield* outcome(limiter.protect(ok))).toBe("RateLimitError:paused")
  yield* advance(3000)
  expect(yield* outcome(limiter.protect(ok))).toBe("ok")
})

scenario(
  "at maxKeys, a spent key is remembered before a new one",
  { ...shared, maxKeys: 1 },
  function* (limiter, { link }) {
    yield* advance("1 hour")
    yield* times(3, limiter.protect(ok, { key: "spent" }))
    yield* advance(2000)
    yield* limiter.protect(ok, { key: "new" })
    link.isDown = true
    expect(yield* outcome(limiter.protect(ok, { key: "spent" }))).toBe(OVER)
  }
)

scenario("and an unspent key makes room", { ...shared, per: 30, maxKeys: 1 }, function* (limiter, { link }) {
  yield* limiter.protect(ok, { key: "old" })
  yield* advance(30)
  yield* times(3, limiter.protect(ok, { key: "new" }))
  link.isDown = true
  expect(yield* outcome(limiter.protect(ok, { key: "new" }))).toBe(OVER)
})

scenario("onStoreError decides, but never lets a refused call in", shared, function* (limiter, { events, link }) {
  yield* times(3, limiter.protect(ok))
  expect(yield* outcome(limiter.protect(ok, { onStoreError: "allow" }))).toBe(OVER)
  link.isDown = true
  expect(yield* outcome(limiter.protect(ok, { onStoreError: "allow" }))).toBe("ok")
  expect(yield* outcome(limiter.protect(ok, { onStoreError: "fail" }))).toBe("StoreError:unavailable")
  link.isDown = false
  yield* outcome(limiter.protect(ok))
  expect([only(events, "StoreFailed").length, only(events, "StoreRecovered").length]).toEqual([2, 1])
})

scenario("the store hears of a longer period before it forgets the key", { ...shared, per: 300 }, function* (limiter) {
  yield* times(3, limiter.protect(ok))
  yield* limiter.reconfigure({ per: "3h" })
  yield* settle
  yield* advance("10 minutes")
  expect(yield* outcome(limiter.protect(ok))).toBe(OVER)
})

scenario("the store hears of no other change of the limits", shared, function* (limiter, { link }) {
  yield* limiter.protect(ok)
  const quota = vi.spyOn(link.store, "quota")
  for (const change of [{ maxWait: 10 }, { per: "1 min" }, { limit: 30 }]) yield* limiter.reconfigure(change)
  yield* settle
  expect(quota).not.toHaveBeenCalled()
})

scenario("what is spent in an outage is not forgotten at its next call", shared, function* (limiter, { link }) {
  yield* limiter.protect(ok)
  link.isDown = true
  expect(yield* times(3, limiter.protect(ok))).toEqual(["ok", "ok", OVER])
  yield* limiter.protect(ok, { key: "unseen" })
  expect(yield* times(3, limiter.protect(ok, { key: "unseen" }))).toEqual(["ok", "ok", OVER])
})

scenario("it goes on from a cost that was reported", shared, function* (limiter, { link }) {
  yield* limiter.protect(Resilience.reportCost(3))
  yield* settle
  link.isDown = true
  expect(yield* outcome(limiter.protect(ok))).toBe(OVER)
})

scenario("a spent key is remembered through a crowd of others", shared, function* (limiter, { link }) {
  yield* advance("1 hour")
  yield* times(3, limiter.protect(ok, { key: "spent" }))
  yield* advance(5000)
  for (let index = 0; index < 100; index++) yield* limiter.protect(ok, { key: String(index) })
  link.isDown = true
  expect(yield* outcome(limiter.protect(ok, { key: "spent" }))).toBe(OVER)
})
