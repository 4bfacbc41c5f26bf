import { describe, expect, it } from "vitest"
import {
  bounded,
  costsOf,
  isTooHigh,
  forecastOf,
  isOutdated,
  isRefunded,
  latestStart,
  longestOf,
  refusalToQueue,
  SHARED_METERS,
  slotOf,
  stateOf,
  unknownUnit
} from "../../../src/Layer/RateLimiter/rules.ts"
import * as Meters from "../../../src/Store/quotas/meters.ts"

const limit = (changes = {}): any => ({ algorithm: "token-bucket", limit: 10, per: 1000, burst: 10, ...changes })
const reply = (limits, pausedForMs = 0) => ({ now: 0, waitMs: 0, pausedForMs, limits })

describe("stateOf", () => {
  it.each([
    ["what is not used remains", {}, 3, 7],
    ["in whole units", {}, 3.2, 6],
    ["rounding does not cost a unit", {}, 3.0000000001, 7],
    ["never less than none", {}, 12, 0],
    ["a token bucket counts from its burst", { burst: 25 }, 3, 22],
    ["an empty leaky bucket has room for one call", { algorithm: "leaky-bucket" }, 0, 1],
    ["and otherwise for none", { algorithm: "leaky-bucket" }, 0.5, 0]
  ])("%s", (_, changes, used, remaining) =>
    expect(stateOf([limit(changes)], reply([{ used, resetAfterMs: 0 }]), 0).remaining).toBe(remaining)
  )

  const limits = [limit(), limit({ limit: 100, per: 60_000, burst: 100 })]
  const usage = [
    { used: 8, resetAfterMs: 800 },
    { used: 10, resetAfterMs: 6000 }
  ]
  it.each([
    ["the tightest limit gives what remains, and the slowest the reset", 0, 2, 6000],
    ["nothing remains during a pause", 500, 0, 6000],
    ["a longer pause delays the reset", 9000, 0, 9000]
  ])("%s", (_, pausedForMs, remaining, resetAfterMs) =>
    expect(stateOf(limits, reply(usage, pausedForMs), 4)).toEqual({
      remaining,
      resetAfterMs,
      pausedForMs,
      queued: 4,
      limits: [
        { limit: 10, perMs: 1000, remaining: 2, resetAfterMs: 800 },
        { limit: 100, perMs: 60_000, remaining: 90, resetAfterMs: 6000 }
      ]
    })
  )

  it("leaves out a limit that was removed while the store answered", () =>
    expect(stateOf([limit()], reply(usage), 0)).toMatchObject({ resetAfterMs: 800, limits: [{ limit: 10 }] }))
})

it("the highest cost that fits is the smallest burst", () =>
  expect(
    [20, 21, [30, 20], [31, 0]].map((cost) => isTooHigh([limit({ burst: 30 }), limit({ limit: 20, burst: 20 })], cost))
  ).toEqual([false, true, false, true]))

describe("latestStart, from 1000 with a maxWait of 500", () => {
  it.each([
    ["is the end of maxWait", Infinity, 1500],
    ["or an earlier deadline", 1200, 1200]
  ])("%s", (_, deadline, latest) => expect(latestStart(1000, 500, deadline)).toBeCloseTo(latest, 3))
})

describe("refusalToQueue, at 1000 with a maxWait of 500 and 2 places", () => {
  it.each([
    ["a turn at the end of maxWait will do", { turn: 1500 }, undefined],
    ["also with rounding", { turn: 1500.000001 }, undefined],
    ["a later one is over the limit", { turn: 1501 }, "limit"],
    ["a pause is named as the cause", { turn: 1501, pausedUntil: 1001 }, "paused"],
    ["but not one that is over", { turn: 1501, pausedUntil: 1000 }, "limit"],
    ["a short pause can be waited out", { pausedUntil: 1100 }, undefined],
    ["a turn before the deadline will do", { deadline: 1101 }, undefined],
    ["one at the deadline is too late", { deadline: 1100 }, "deadline"],
    ["the last place is taken", { queued: 1 }, undefined],
    ["then the queue is full", { queued: 2 }, "queue-full"],
    ["the limit is named before the rest", { turn: 1501, deadline: 1100, queued: 2 }, "limit"],
    ["and the deadline before the queue", { deadline: 1100, queued: 2 }, "deadline"]
  ])("%s", (_, changes, reason) => {
    const prospect = { now: 1000, turn: 1100, deadline: Infinity, pausedUntil: -Infinity, queued: 0, ...changes }
    expect(refusalToQueue(prospect, { maxWait: 500, queue: 2 })).toBe(reason)
  })
})

describe("forecastOf, for a bucket of 10 a second that was spent at 1000", () => {
  const limits = [limit()]
  const spent = () => {
    const meter = Meters.make(limits, 1000)
    Meters.spend(meter, limits, 1000, 10)
    return meter
  }
  const waiter = (cost, giveUpAt = Infinity) => ({ cost, giveUpAt })

  it.each([
    ["with no waiters, it is the start", [], 1000, 1000, 100],
    ["each waiter's turn follows the last by its cost", [waiter(1), waiter(3)], 1000, 1400, 100],
    ["the bucket fills until a later start", [waiter(1), waiter(3)], 2000, 2000, 0],
    ["unless asked, it counts those who would be late", [waiter(5, 1100)], 1000, 1500, 100]
  ])("%s", (_, waiters, from, at, nextWait) => {
    const forecast = forecastOf(spent(), limits, waiters, from)
    expect([forecast.at, forecast.departed, Meters.wait(forecast.meter, limits, at, 1)]).toEqual([at, 0, nextWait])
  })

  it("those who would be late are set aside with their turn, and spend nothing", () => {
    const tooLate = []
    const { at } = forecastOf(spent(), limits, [waiter(1, 1100), waiter(5, 1599), waiter(2)], 1000, tooLate)
    expect([at, tooLate]).toEqual([1300, [[waiter(5, 1599), 1600]]])
  })

  it("the real meter is left alone", () => {
    const meter = spent()
    forecastOf(meter, limits, [waiter(5)], 1000)
    expect(Meters.wait(meter, limits, 1000, 1)).toBe(100)
  })
})

describe("isOutdated", () => {
  it.each([
    ["not while nobody has left", 0, 1, false],
    ["once one waiter in 64 has", 2, 128, true],
    ["not for fewer", 2, 129, false]
  ])("%s", (_, departed, queued, outdated) => expect(isOutdated({ departed } as any, queued)).toBe(outdated))
})

describe("isRefunded", () => {
  it.each([
    ["a call that never started gets its cost back", undefined, undefined, true],
    ["by default one that started does not", undefined, "success", false],
    ["nor when counting calls", "calls", "ignored", false],
    ["when counting failures, a success does", "failures", "success", true],
    ["and so does an ignored outcome", "failures", "ignored", true],
    ["but not a failure", "failures", "failure", false],
    ["nor a timeout", "failures", "timeout", false]
  ] as const)("%s", (_, count, verdict, refunded) => expect(isRefunded(count, verdict)).toBe(refunded))
})

it("a debt is at most the burst and a hundred years of the limit", () => {
  const yearly = limit({ per: 365 * 864e5, burst: 25 })
  expect([500, 1e300].map((cost) => bounded(yearly, cost))).toEqual([500, 1025])
})

describe("units", () => {
  const mixed = [limit(), limit({ unit: "tokens" })]

  it.each<any>([
    ["a number stays one where no limit has a unit", [limit(), limit()], 3, undefined, 3],
    ["and otherwise goes to the limits with none", mixed, 3, undefined, [3, 0]],
    ["a limit with no unit is charged 1 beside a named cost", mixed, { tokens: 9 }, undefined, [1, 9]],
    ["also if all have none", [limit()], { undefined: 9 }, undefined, [1]],
    ["a unit that is not named costs nothing", [limit({ unit: "toString" })], {}, undefined, [0]],
    ["a report leaves what it does not name", mixed, { tokens: 0 }, [4, 5], [4, 0]],
    ["as does a number", mixed, 2, [4, 5], [2, 5]]
  ])("%s", (_, limits, cost, otherwise, expected) => expect(costsOf(limits, cost, otherwise)).toEqual(expected))

  it("the first that no limit has is named", () =>
    expect([3, { tokens: 1 }, { tokens: 1, bytes: 1 }].map((cost: any) => unknownUnit(mixed, cost))).toEqual([
      undefined,
      undefined,
      "bytes"
    ]))

  it("appear in the state only where there is one", () => {
    const usage = { used: 0, resetAfterMs: 0 }
    const { limits } = stateOf(mixed, reply([usage, usage]), 0)
    expect(limits.map((each) => ("unit" in each ? each.unit : "none"))).toEqual(["none", "tokens"])
  })
})

it("keys that differ in one character spread over the shared meters, in a way that depends on the seed", () => {
  const keys = Array.from({ length: 1000 }, (_, index) => `user-${index}`)
  const [one, other] = [1, 2].map((seed) => keys.map((key) => Number(slotOf(key, seed)))) as [
    Array<number>,
    Array<number>
  ]
  expect(one.every((slot) => Number.isInteger(slot) && slot >= 0 && slot < SHARED_METERS)).toBe(true)
  expect(new Set(one).size).toBeGreaterThan(980)
  expect(one.filter((slot, index) => slot === other[index]).length).toBeLessThan(3)
})

it("a bucket with a large burst takes the longest to forget", () =>
  expect(longestOf([limit({ per: 2000 }), limit({ burst: 50 })])).toBe(5000))
