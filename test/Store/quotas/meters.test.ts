import { describe, expect, it } from "vitest"
import * as Meters from "../../../src/Store/quotas/meters.ts"

const limitOf =
  (algorithm) =>
  (limit = 10, per = 1000, burst = limit) => ({ algorithm, limit, per, burst })
const token = limitOf("token-bucket")
const leaky = limitOf("leaky-bucket")
const fixed = limitOf("fixed-window")
const sliding = limitOf("sliding-window")

const spend = (cost, at, late?) => (meter, limits) => Meters.spend(meter, limits, at, cost, late)
const refund = (cost, takenAt, at) => (meter, limits) => Meters.adjust(meter, limits, at, -cost, takenAt)

/** A meter made at 1000, after `steps`. */
const after = (limits, steps) => {
  const meter = Meters.make(limits, 1000)
  for (const step of steps) step(meter, limits)
  return meter
}

/** For each limit, what is used and the time until nothing is. */
const usage = (meter, limits, now) => Meters.usage(meter, limits, now).map((each) => [each.used, each.resetAfterMs])

/** A row is its name, the limit, the steps, and then the time, the cost and the wait. */
const waits = (rows) =>
  it.each<any>(rows)("%s", (_, limit, steps, now, cost, wait) =>
    expect(Meters.wait(after([limit], steps), [limit], now, cost)).toBe(wait)
  )

/** A row is its name, the limit, the steps, and then the time, what is used and the time until nothing is. */
const uses = (rows) =>
  it.each<any>(rows)("%s", (_, limit, steps, now, used, resetAfter) =>
    expect(usage(after([limit], steps), [limit], now)).toEqual([[used, resetAfter]])
  )

describe("a token bucket", () => {
  waits([
    ["starts full", token(), [], 1000, 10, 0],
    ["admits what is left", token(), [spend(7, 1000)], 1000, 3, 0],
    ["makes a call wait for what it lacks", token(), [spend(7, 1000)], 1000, 5, 200],
    ["fills meanwhile", token(), [spend(10, 1000)], 1150, 2, 50],
    ["holds its burst, and fills at its limit", token(10, 1000, 30), [spend(25, 1000)], 1000, 6, 100],
    ["saves up no more than its burst", token(), [spend(10, 9000)], 9000, 1, 100],
    ["forgives rounding in costs", token(1, 1e12), [spend(0.8, 1000), spend(0.05, 1000)], 1000, 0.15, 0],
    ["forgives rounding in time", token(), [spend(10, 1000)], 1099.999999, 1, 0]
  ])
  uses([
    ["what is spent drains at the limit's rate", token(), [spend(6, 1000)], 1200, 4, 400],
    ["down to nothing", token(), [spend(6, 1000)], 5000, 0, 0],
    ["costs add to what has not drained", token(), [spend(6, 1000), spend(3, 1200)], 1200, 7, 700],
    ["a refund comes off what has not drained", token(), [spend(6, 1000), refund(1, 1000, 1200)], 1300, 2, 200],
    ["a refund saves nothing up", token(), [spend(2, 1000), refund(2, 1000, 1100), spend(3, 1100)], 1100, 3, 300]
  ])
})

describe("a leaky bucket", () => {
  waits([
    ["admits any cost when it is empty", leaky(), [], 1000, 10, 0],
    ["spaces calls evenly", leaky(), [spend(1, 1000)], 1000, 1, 100],
    ["by the cost of the last, not of the next", leaky(), [spend(3, 1000)], 1100, 5, 200],
    ["admits the next on time", leaky(), [spend(1, 1000)], 1100, 1, 0],
    ["makes up for a late timer", leaky(), [spend(1, 1000), spend(1, 1150, 50)], 1150, 1, 50],
    ["but from no earlier than the call before", leaky(), [spend(1, 2000), spend(1, 2000, 50)], 2000, 1, 200]
  ])
})

describe("a fixed window", () => {
  waits([
    ["admits up to its limit", fixed(), [spend(4, 1000), spend(3, 1500)], 1600, 3, 0],
    ["makes the rest wait for its end", fixed(), [spend(4, 1000), spend(3, 1500)], 1600, 4, 400],
    ["admits the whole limit again from then", fixed(), [spend(10, 1000)], 2000, 10, 0],
    ["forgives rounding in costs", fixed(1), [spend(0.34, 1000), spend(0.56, 1000)], 1000, 0.1, 0]
  ])
  uses([
    ["has nothing to reset before a call", fixed(), [], 1200, 0, 0],
    ["starts with the first call", fixed(), [spend(2, 1300)], 2299, 2, 1],
    ["ends on time, whatever the clock's rounding", fixed(), [spend(2, 1300)], 2299.999999, 0, 0],
    ["the next starts with the next call", fixed(), [spend(2, 1000), spend(3, 2700)], 2700, 3, 1000],
    ["takes back a refund", fixed(), [spend(2, 1000), spend(3, 1100), refund(2, 1000, 1200)], 1200, 3, 800],
    ["but not below nothing", fixed(), [spend(2, 1000), refund(5, 1000, 1200)], 1200, 0, 0],
    ["nor one of an earlier window", fixed(), [spend(2, 1000), spend(3, 2000), refund(2, 1000, 2000)], 2000, 3, 1000]
  ])
})

describe("a sliding window", () => {
  const three = [spend(2, 1000), spend(3, 1200), spend(4, 1500)]
  const five = [spend(1, 900), ...three, spend(1, 1600)]
  waits([
    ["admits up to its limit", sliding(), three, 1600, 1, 0],
    ["makes a call wait for the oldest to leave", sliding(), three, 1600, 3, 400],
    ["or for as many as it takes", sliding(), three, 1600, 4, 600],
    ["or for all", sliding(), three, 1600, 10, 900],
    ["and for no more than all", sliding(), three, 1600, 11, 900],
    ["does not wait for those that have left", sliding(), three, 2000, 4, 200],
    ["forgives rounding in costs", sliding(1), [spend(0.34, 1000), spend(0.56, 1000)], 1000, 0.1, 0]
  ])
  uses([
    ["counts each call for one period", sliding(), three, 1999, 9, 501],
    ["and no longer", sliding(), three, 2000, 7, 500],
    ["whatever the clock's rounding", sliding(), [spend(2, 1000)], 1999.999999, 0, 0],
    ["goes on counting after most have left", sliding(), [...three, spend(1, 2200)], 2499, 5, 701],
    ["ends at exactly nothing", sliding(), [spend(0.1, 1000), spend(0.2, 1000)], 2000, 0, 0],
    ["a free call does not delay the reset", sliding(), [spend(2, 1000), spend(0, 1500)], 1500, 2, 500],
    ["a refund takes out the newest call", sliding(), [...three, refund(4, 1500, 1600)], 1600, 5, 600],
    ["or the oldest", sliding(), [...three, refund(2, 1000, 1600)], 1600, 7, 900],
    ["which does not leave a second time", sliding(), [...three, refund(2, 1000, 1600)], 2000, 7, 500],
    ["not a later call of that cost", sliding(), [spend(2, 1000), spend(2, 1500), refund(2, 1000, 1600)], 1600, 2, 900],
    ["not another cost of that time", sliding(), [spend(2, 1000), spend(3, 1000), refund(2, 1000, 1000)], 1999, 3, 1],
    ["or a part of it", sliding(), [...three, refund(1, 1200, 1600)], 1600, 8, 900],
    ["only one of two equal calls", sliding(), [spend(2, 1000), spend(2, 1000), refund(2, 1000, 1000)], 1000, 2, 1000],
    ["not a call that has left", sliding(), [...five, spend(0, 1900), refund(1, 900, 1900)], 1900, 10, 700]
  ])
})

describe("several limits", () => {
  const limits = [token(), fixed(20, 5000), sliding(12, 2000)]

  it.each([
    ["a call that fits all does not wait", 2, 0],
    ["one waits for the only limit that it does not fit", 3, 100],
    ["or for the slowest of them", 5, 2000]
  ])("%s", (_, cost, wait) => expect(Meters.wait(after(limits, [spend(8, 1000)]), limits, 1000, cost)).toBe(wait))

  it("a cost is spent from all, and refunded to all", () =>
    expect(usage(after(limits, [spend(3, 1000), spend(5, 1000), refund(3, 1000, 1000)]), limits, 1000)).toEqual([
      [5, 500],
      [5, 5000],
      [5, 2000]
    ]))

  it.each([
    ["a new meter is unspent", [], 1000, true],
    ["it is spent while any limit is", [spend(1, 1000)], 5999, false],
    ["and unspent once all have reset", [spend(1, 1000)], 6000, true],
    [
      "or after refunds",
      [spend(0.1, 1000), spend(0.2, 1000), refund(0.1, 1000, 1000), refund(0.2, 1000, 1000)],
      1000,
      true
    ]
  ])("%s", (_, steps, now, unspent) => expect(Meters.isUnspent(after(limits, steps), limits, now)).toBe(unspent))

  it("a copy has what was spent, and spends on its own", () => {
    const meter = after(limits, [spend(4, 1000)])
    const copy = Meters.copy(meter)
    Meters.spend(copy, limits, 1100, 2)
    expect([usage(meter, limits, 1100), usage(copy, limits, 1100)]).toEqual([
      [
        [3, 300],
        [4, 4900],
        [4, 1900]
      ],
      [
        [5, 500],
        [6, 4900],
        [6, 2000]
      ]
    ])
  })
})

describe("migrate, at 1200, of 8 spent at 1000", () => {
  it.each([
    ["a bucket keeps what has not drained, and drains at the new rate", [token()], [token(20)], [[6, 300]]],
    ["a bucket keeps at most what it can now hold", [token()], [token(4)], [[4, 1000]]],
    ["a fixed window keeps its start, and all that is spent", [fixed()], [fixed(4)], [[8, 800]]],
    ["a sliding window keeps its log", [sliding()], [sliding(4)], [[8, 800]]],
    ["a window that has ended stays ended in a longer period", [fixed(10, 100)], [fixed()], [[0, 0]]],
    ["a new fixed window starts now", [token()], [fixed()], [[6, 1000]]],
    ["a new sliding window has one call, made now", [fixed()], [sliding(5)], [[5, 1000]]],
    ["a new bucket starts to drain now", [sliding()], [token()], [[8, 800]]],
    ["an unspent limit gives an unspent one", [token(10, 100)], [sliding()], [[0, 0]]]
  ])("%s", (_, from, to, expected) =>
    expect(usage(Meters.migrate(after(from, [spend(8, 1000)]), from, to, 1200), to, 1200)).toEqual(expected)
  )

  // By 1200, these three hold 6, 7 and 4.
  const from = [token(10, 1000), token(10, 2000), token(20, 1000)]
  it.each([
    ["limits are matched by period", [2000, 1000], [7, 6]],
    ["within a period, by place", [1000, 2000, 1000], [6, 7, 4]],
    ["a new period takes over from the limit in its place", [3000, 4000], [6, 7]],
    ["and past the end, from the last", [1000, 2000, 1000, 5000], [6, 7, 4, 4]]
  ])("%s", (_, periods, used) => {
    const to = periods.map((per) => token(50, per))
    const meter = Meters.migrate(after(from, [spend(8, 1000)]), from, to, 1200)
    expect(Meters.usage(meter, to, 1200).map((each) => each.used)).toEqual(used)
  })
})
