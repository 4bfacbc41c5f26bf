/** What the stores need of meters, besides taking from them. */
import { describe, expect, it } from "vitest"
import * as Meters from "../../../src/Store/quotas/meters.ts"

const rule = (algorithm, changes = {}): any => ({ algorithm, limit: 10, per: 1000, burst: 10, ...changes })
const [token, leaky, fixed, sliding] = ["token-bucket", "leaky-bucket", "fixed-window", "sliding-window"].map((each) =>
  rule(each)
)

/** Meters made at 0, which have spent each cost at its time. */
const spent = (limits, ...takes: Array<[at: number, cost: Meters.Cost]>) => {
  const meter = Meters.make(limits, 0)
  for (const [at, cost] of takes) Meters.spend(meter, limits, at, cost)
  return meter
}

const usage = (meter, limits, now) =>
  Meters.usage(meter, limits, now).map(({ resetAfterMs, used }) => [used, resetAfterMs])

it("an adjustment spends past one limit, and gives back in another", () => {
  const limits = [fixed, sliding, sliding]
  const meter = spent(limits, [100, 6])
  Meters.adjust(meter, limits, 300, [9, -4, 2], 100)
  expect(usage(meter, limits, 300)).toEqual([
    [15, 800],
    [2, 800],
    [8, 1000]
  ])
})

it.each<any>([
  ["a token bucket that has room for both", [token], 2, 4, 0],
  ["a token bucket that has not", [token], 3, 5, 200],
  ["a leaky bucket, which also spaces those ahead", [leaky], 1, 3, 700],
  ["a window", [fixed], 3, 5, 1000],
  ["the slowest of several", [token, token], 3, [5, 7], 400]
])("the wait behind others in %s", (_, limits, cost, ahead, expected) =>
  expect(Meters.waitBehind(spent(limits, [0, 4]), limits, 0, cost, ahead)).toBe(expected)
)

it("new limits take over what was spent in their own unit, wherever they stand", () => {
  const from = [rule("fixed-window", { unit: "tokens" }), fixed]
  const to = [undefined, "tokens", "bytes"].map((unit) => rule("fixed-window", { per: 2000, unit }))
  const meter = Meters.migrate(spent(from, [0, [7, 2]]), from, to, 0)
  expect(usage(meter, to, 0).map(([used]) => used)).toEqual([2, 7, 0])
})

it("meters made from a store's word show that usage, and none where it has said nothing", () => {
  const limits = [token, fixed, sliding, sliding]
  const said = [
    { used: 4, resetAfterMs: 400 },
    { used: 5, resetAfterMs: 300 },
    { used: 6, resetAfterMs: 200 }
  ]
  expect(usage(Meters.fromUsage(said, limits, 5000), limits, 5100)).toEqual([
    [3, 300],
    [5, 200],
    [6, 100],
    [0, 0]
  ])
})

it("of two sets of meters, each limit gets a copy of the fuller", () => {
  const limits = [fixed, fixed]
  const first = spent(limits, [0, [5, 1]])
  const fuller = Meters.fuller(first, spent(limits, [100, [2, 3]]), limits, 100)
  Meters.spend(first, limits, 100, 1)
  expect(usage(fuller, limits, 100)).toEqual([
    [5, 900],
    [3, 1000]
  ])
})

it("saved meters go on as they would have", () => {
  const limits = [token, fixed, sliding]
  const meter = spent(limits, [0, 1], [500, 2], [900, 3], [1100, 4])
  const saved = Meters.save(meter)
  expect(saved).toEqual([
    [5, 1100],
    [4, 1100],
    [9, 500, 2, 900, 3, 1100, 4]
  ])
  for (const now of [1100, 1500, 2000])
    expect(usage(Meters.load(saved, limits), limits, now)).toEqual(usage(meter, limits, now))
  expect(usage(Meters.load([], limits), limits, 0)).toEqual([
    [0, 0],
    [0, 0],
    [0, 0]
  ])
})

describe("a sliding window's log", () => {
  const limits = [sliding]

  it("has one entry for the calls of one moment, and none for a cost of nothing", () =>
    expect(Meters.save(spent(limits, [100, 1], [100, 2], [200, 0], [300, 4]))).toEqual([[7, 100, 3, 300, 4]]))

  it("gives back only from the entry of the take, and drops that once it is empty", () => {
    const meter = spent(limits, [100, 1], [200, 2], [300, 4])
    Meters.adjust(meter, limits, 300, -5, 200)
    Meters.adjust(meter, limits, 300, -1, 250)
    expect(Meters.save(meter)).toEqual([[5, 100, 1, 300, 4]])
  })

  it("is exactly empty once fractions have lapsed", () =>
    expect(usage(spent(limits, [0, 0.1], [1, 0.2]), limits, 2000)).toEqual([[0, 0]]))
})
