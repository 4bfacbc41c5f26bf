import { describe, expect, it } from "vitest"
import { Refusals } from "../../../src/Layer/Throttle/rules.ts"

const [LOW, NORMAL, HIGH, CRITICAL] = [0, 1, 2, 3]
const defaults = { multiplier: 2, window: 5000, minimumCalls: 10, maxKeys: 1 }

const accepted = (count, at = 0, rank = NORMAL) => ({ count, at, rank, isAccepted: true })
const refused = (count, at = 0, rank = NORMAL) => ({ count, at, rank, isAccepted: false })

const after = (answers, settings = defaults, since = 0) => {
  const refusals = new Refusals(settings, since)
  for (const { at, count, isAccepted, rank } of answers)
    for (let call = 0; call < count; call++) refusals.record(at, rank, isAccepted)
  return refusals
}

it("requests are those of all priorities, and accepts are among them", () =>
  expect(after([accepted(1, 0, LOW), refused(2), accepted(4, 0, CRITICAL)]).state(defaults, 0)).toEqual({
    requests: 7,
    accepts: 5,
    rejectionRate: 0
  }))

describe("the rejection rate", () => {
  const long = { window: 600_000 }
  it.each([
    ["is (requests − 2 × accepts) / (requests + 1)", [accepted(2), refused(17)], {}, 0, 0.75],
    ["a higher multiplier sends more", [accepted(2), refused(17)], { multiplier: 4 }, 0, 0.55],
    ["it is never negative", [accepted(12), refused(7)], {}, 0, 0],
    ["it is 0 below minimumCalls", [refused(9)], {}, 0, 0],
    ["but not at it", [refused(9)], { minimumCalls: 9 }, 0, 0.9],
    ["refusals count to the end of the window", [refused(19)], {}, 4999, 0.95],
    ["and no longer", [refused(19)], {}, 5000, 0],
    ["one accept after an outage is not enough", [refused(98), accepted(1, 1000)], long, 1000, 0.97],
    ["one some seconds later is, however long the window", [refused(98), accepted(1, 6000)], long, 6000, 0],
    ["so are many at once", [refused(1000), accepted(200)], long, 0, 0],
    ["but not half as many", [refused(899), accepted(100)], long, 0, 0.799],
    [
      "one late refusal in three holds calls back",
      [refused(96), accepted(2, 60_000), refused(1, 60_000)],
      long,
      60_000,
      0.95
    ],
    ["one in six does not", [refused(93), accepted(5, 60_000), refused(1, 60_000)], long, 60_000, 0],
    [
      "unless the multiplier is low",
      [refused(93), accepted(5, 60_000), refused(1, 60_000)],
      { ...long, multiplier: 1.2 },
      60_000,
      0.93
    ],
    [
      "which then needs one for 10 accepts",
      [refused(93), accepted(15, 60_000), refused(1, 60_000)],
      { ...long, multiplier: 1.2 },
      60_000,
      0
    ],
    [
      "and at a multiplier of 1, one for 50",
      [refused(93), accepted(99, 60_000), refused(1, 60_000)],
      { ...long, multiplier: 1 },
      60_000,
      0
    ]
  ])("%s", (_, answers, given, now, rate) => {
    const settings = { ...defaults, ...given }
    expect(after(answers, settings).state(settings, now).rejectionRate).toBeCloseTo(rate, 5)
  })
})

describe("admit", () => {
  const outage = [refused(19)]
  // 12 requests too many: all 9 of low priority, and 3 of the 9 of normal.
  const mixed = [accepted(4, 0, NORMAL), refused(5), refused(9, 0, LOW), refused(2, 0, HIGH)]
  it.each([
    ["sends a call while all is well", [accepted(19)], NORMAL, 0, true],
    ["holds one back with the rejection rate", outage, NORMAL, 0.94, false],
    ["and sends the rest", outage, NORMAL, 0.95, true],
    ["the lowest priority is held back first", mixed, LOW, 0.89, false],
    ["but never for certain", mixed, LOW, 0.9, true],
    ["the next takes the rest of the excess", mixed, NORMAL, 0.29, false],
    ["and no more", mixed, NORMAL, 0.3, true],
    ["higher ones are spared", mixed, HIGH, 0, true]
  ])("%s", (_, answers, rank, random, isSent) =>
    expect(after(answers).admit(defaults, 0, rank, () => random)).toBe(isSent)
  )

  it("draws no random number while all is well", () => {
    let draws = 0
    after([accepted(10), refused(10)]).admit(defaults, 0, NORMAL, () => draws++)
    expect(draws).toBe(0)
  })

  it("lets one call a second through", () => {
    const refusals = after([refused(19, 7000)], defaults, 7000)
    const times = [7000, 7999, 8000, 8001, 8999, 9000]
    expect(times.filter((now) => refusals.admit(defaults, now, NORMAL, () => 0))).toEqual([8000, 9000])
  })

  it.each([
    ["a call that is held back counts as a request", 0, 20],
    ["one that is sent counts only once it is answered", 0.99, 19]
  ])("%s", (_, random, requests) => {
    const refusals = after(outage)
    refusals.admit(defaults, 0, NORMAL, () => random)
    expect(refusals.state(defaults, 0).requests).toBe(requests)
  })
})

describe("resize at 4000, after 3 refusals at 0 and 2 accepts at 3000", () => {
  it.each([
    ["a longer window keeps the counts", 20_000, 19_999, 5, 2],
    ["and drops each at its own age", 20_000, 20_000, 2, 2],
    ["a shorter one drops what is too old for it", 2000, 4000, 2, 2],
    ["and the rest in its time", 2000, 5000, 0, 0]
  ])("%s", (_, window, now, requests, accepts) => {
    const refusals = after([refused(3), accepted(2, 3000)])
    refusals.resize({ ...defaults, window }, 4000)
    expect(refusals.state(defaults, now)).toMatchObject({ requests, accepts })
  })

  it("an empty window takes the new length too", () => {
    const refusals = after([])
    refusals.resize({ ...defaults, window: 1000 }, 4000)
    refusals.record(4000, NORMAL, true)
    expect([4999, 5000].map((now) => refusals.state(defaults, now).requests)).toEqual([1, 0])
  })
})
