import { expect, it } from "vitest"
import { Quota } from "../../../src/Store/quotas/quota.ts"
import { rule } from "../support.ts"

const quotaOf = (...limits) => {
  const quota = new Quota(limits, 0)
  return {
    quota,
    act: (action, now = 0) => quota.act(limits, action, now),
    take: (cost, now = 0) => quota.act(limits, { _tag: "Take", cost }, now).waitMs,
    adjust: (changes) => quota.adjust(limits, changes, 0, 0).limits.map(({ used }) => used),
    turn: (place, count, { costs = [1], lagMs = 0, now = 0, patienceMs = Infinity } = {}) => {
      const calls = Array.from({ length: count }, () => ({ costs, patienceMs }))
      const { starts, waitMs } = quota.takeTurn(limits, { place, calls, lagMs }, now)
      return [starts, waitMs]
    }
  }
}

it.each([
  ["books 200 ms ahead", "a", {}, [[0, 100, 200], 300]],
  ["or three round trips", "a", { lagMs: 100 }, [[0, 100, 200, 300], 400]],
  ["books nothing without a place", undefined, {}, [[0], 100]],
  ["refuses what would start too late", "a", { patienceMs: 100 }, [[0, 100, null, null, null], 0]],
  ["spaces calls by their cost", "a", { costs: [2] }, [[0, 200], 400]]
])("a turn for five calls at ten a second %s", (_, place, options, expected) =>
  expect(quotaOf(rule("leaky-bucket", 10, 1000)).turn(place, 5, options)).toEqual(expected)
)

it.each([
  ["token-bucket", [0, 0, 50, 100, 150, 200], 250],
  ["leaky-bucket", [0, 50, 100, 150, 200], 250],
  ["fixed-window", [0, 0, 100, 100, 200, 200], 300],
  ["sliding-window", [0, 0, 100, 100, 200, 200], 300]
])("a %s of two in 100 ms books %j", (algorithm, starts, waitMs) =>
  expect(quotaOf(rule(algorithm, 2, 100)).turn("a", 9)).toEqual([starts, waitMs])
)

it("nothing is booked during a pause", () => {
  const { act, turn } = quotaOf(rule("token-bucket", 10, 1000))
  act({ _tag: "Pause", forMs: 50 })
  expect([turn("a", 2), turn("a", 2, { now: 50 })]).toEqual([
    [[], 50],
    [[50, 50], 0]
  ])
})

it("a take waits behind what is booked and what the line wants", () => {
  const { take, turn } = quotaOf(rule("leaky-bucket", 10, 1000))
  turn("a", 5)
  expect(take(1)).toBe(400)
  turn("a", 0)
  expect(take(1)).toBe(300)
})

it("with a rival, a turn is 100 ms' worth and ends at the back of the line", () => {
  const { act, turn } = quotaOf(rule("token-bucket", 30, 900))
  act({ _tag: "Pause", forMs: 10 })
  for (const place of "ab") turn(place, 20)
  const served = ["b", "a", "a", "b", "a"].map((place) => (turn(place, 20, { now: 10 })[0] as Array<number>).length)
  expect(served).toEqual([0, 4, 0, 4, 4])
})

it.each([
  [1899, false],
  [1900, true]
])("a place that should have asked again at 900 has lapsed at %i: %s", (now, expected) => {
  const { take, turn } = quotaOf(rule("fixed-window", 1, 1000))
  take(1)
  turn("dead", 1)
  expect(turn("b", 1, { now })[0]).toEqual(expected ? [now] : [])
})

it("an adjustment may pass the limit, and gives back no more than was spent", () => {
  const { adjust, take } = quotaOf(rule("token-bucket", 10, 1000), rule("sliding-window", 10, 2000))
  take(4)
  expect([adjust([11, -9]), take(1)]).toEqual([[15, 0], 600])
})

it.each([
  ["what is spent", ({ take }) => take(5), 500],
  ["a pause", ({ act }) => act({ _tag: "Pause", forMs: 7000 }), 7000],
  ["a place", ({ take, turn }) => (take(10), turn("a", 1, { costs: [10] })), 1900]
])("a quota lasts as long as %s", (_, use, until) => {
  const each = quotaOf(rule("token-bucket", 10, 1000))
  use(each)
  expect(each.quota.until).toBe(until)
})

it.each(["sliding-window", "fixed-window", "token-bucket"] as const)(
  "a %s whose booking is given back is kept until what was spent before that has lapsed",
  (algorithm) => {
    const limits = [{ algorithm, limit: 1, per: 100, burst: 1 }]
    const quota = new Quota(limits, 0)
    const call = { costs: [1], patienceMs: 1000 }
    expect(quota.takeTurn(limits, { place: "a", calls: [call, call], lagMs: 0 }, 0).starts).toEqual([0, 100])
    quota.adjust(limits, [-1], 100, 10)
    expect(quota.until).toBeGreaterThanOrEqual(100)
    expect(quota.act(limits, { _tag: "Take", cost: 1 }, 20).waitMs).toBe(80)
  }
)
