import { describe, expect, it } from "vitest"
import { balancedWeights, bestOf, drawnFrom, KeyRecord } from "../../../../src/Resilience/spec/routing/rules.ts"

/** A key after these tries: a number was served in that time, and "x" was bad. */
const keyAfter = (...tries: Array<number | "x">) => {
  const record = new KeyRecord("key")
  for (const each of tries) {
    if (each === "x") record.failed()
    else record.served(each)
  }
  return record
}
const bad = (count) => Array<"x">(count).fill("x")
const good = (count, millis = 5) => Array<number>(count).fill(millis)
const ejected = (record = keyAfter()) => (record.eject(0, "slow", [record, keyAfter()]), record)

describe("a key's latency", () => {
  it.each([
    ["is unknown until a try is served", bad(1), undefined],
    ["has 5 ms added", [15], expect.closeTo(20)],
    ["is a geometric mean", [5, 995], expect.closeTo(100)],
    ["gives a new try at least a tenth of the weight", [...good(50), 10 * 2 ** 10 - 5], expect.closeTo(20)]
  ])("%s", (_, tries, latency) => expect(keyAfter(...tries).latency).toEqual(latency))

  it.each([
    ["three times the other's", 25, [5], true],
    ["more than that", 26, [5], false],
    ["three times the median", 295, [995, 5, 95], true],
    ["more than three times the median", 296, [995, 5, 95], false],
    ["three times the slower of two", 295, [95, 5], true],
    ["anything, with no other key", 1e6, [], true]
  ])("keeps up: %s", (_, latency, others, keepsUp) => {
    const record = keyAfter(1e6)
    const peers = [record, keyAfter(), ejected(keyAfter(1e6)), ...others.map((each) => keyAfter(each))]
    expect(record.keepsUp(latency, peers)).toBe(keepsUp)
  })

  it.each([
    [good(2, 500), false],
    [good(3, 26), true],
    [good(3, 24), false],
    [[...good(10), 5000], false]
  ])("after %j, beside a key of 5 ms, is slow: %s", (tries, isSlow) => {
    const record = keyAfter(...tries)
    expect(record.isSlow([record, keyAfter(5)])).toBe(isSlow)
  })
})

describe("a key is failing", () => {
  const mixed = (...round) => Array(20).fill(round).flat()

  it.each([
    ["not after four bad tries", bad(4), [keyAfter()], false],
    ["after five", bad(5), [keyAfter()], true],
    ["if half its tries are bad", mixed(5, "x"), [keyAfter()], true],
    ["not if a third are", mixed(5, 5, "x"), [keyAfter()], false],
    ["not if the other is over a third as bad", bad(8), [keyAfter(...bad(2))], false],
    ["if it is under a third", bad(9), [keyAfter(...bad(2))], true],
    ["if the median key is, whatever the worst does", bad(5), [5, 0, 1].map((count) => keyAfter(...bad(count))), true],
    ["not if only the best key is", bad(5), [5, 0, 2].map((count) => keyAfter(...bad(count))), false],
    ["not beside an ejected key", bad(5), [ejected()], false],
    ["not alone", bad(50), [], false]
  ])("%s", (_, tries, others, isFailing) => {
    const record = keyAfter(...tries)
    expect(record.isFailing([record, ...others])).toBe(isFailing)
  })
})

describe("ejection", () => {
  it.each([
    [1, 0],
    [2, 1],
    [3, 1],
    [4, 2],
    [5, 2]
  ])("of %i keys takes at most %i, however often each is listed", (count, most) => {
    const peers = Array.from({ length: count }, () => keyAfter())
    expect(peers.filter((each) => each.eject(0, "failing", [...peers, ...peers]))).toHaveLength(most)
  })

  it("keeps its first reason and time", () => {
    const record = ejected()
    expect(record.eject(500, "failing", [record, keyAfter()])).toBe(false)
    expect(record.ejection).toEqual({ reason: "slow", trialAt: 6000 })
    expect([record.isEjected(5999), record.isEjected(6000), keyAfter().isEjected(0)]).toEqual([true, false, false])
  })

  it("allows a trial after 6 and 12 s, and then every 24 s", () => {
    const record = ejected()
    const trials = [1, 2, 3, 4].map(() => (record.start(record.ejection!.trialAt), record.ejection!.trialAt))
    expect(trials).toEqual([18_000, 42_000, 66_000, 90_000])
  })

  it("is overdue 24 s after a trial that was not made", () => {
    const record = ejected()
    expect([record.isOverdue(29_999), record.isOverdue(30_000), keyAfter().isOverdue(1e9)]).toEqual([
      false,
      true,
      false
    ])
    record.start(29_999)
    expect(record.isOverdue(30_000)).toBe(false)
  })

  it("counts each try, and lets one before its time be a trial that moves no later one", () => {
    const [record, other] = [ejected(), keyAfter()]
    expect([record.start(1), record.start(2), other.start(1)]).toEqual([true, true, false])
    expect([record.ejection!.trialAt, record.running, other.running]).toEqual([6000, 2, 1])
  })

  it("ends with the latency forgotten, and two bad tries from the next", () => {
    const record = ejected(keyAfter(...good(5, 500), ...bad(9)))
    const peers = [record, keyAfter(5)]
    record.restore()
    expect([record.ejection, record.latency]).toEqual([undefined, undefined])
    expect([1, 2].map(() => (record.failed(), record.isFailing(peers)))).toEqual([false, true])
    expect([1, 2, 3].map(() => (record.served(500), record.isSlow(peers)))).toEqual([false, false, true])
  })

  it.each([
    [17, 12_000],
    [18, 6000]
  ])("that comes again after %i good tries lasts %i ms", (count, trialAt) => {
    const record = ejected()
    record.restore()
    for (const millis of good(count)) record.served(millis)
    expect(ejected(record).ejection!.trialAt).toBe(trialAt)
  })

  it("grows longer though slow trials are served", () => {
    const record = ejected()
    record.served(500)
    record.start(6000)
    expect(record.ejection!.trialAt).toBe(18_000)
  })
})

describe("balancedWeights", () => {
  const busy = (running, record = keyAfter(5)) => Object.assign(record, { running })

  it.each([
    ["are equal with nothing known", [keyAfter(), keyAfter()], undefined, [1, 1]],
    ["fall with the square of the latency", [keyAfter(5), keyAfter(15)], undefined, [1, 1 / 4]],
    ["and of the calls in flight", [busy(0), busy(1), busy(3)], undefined, [1, 1 / 4, 1 / 16]],
    ["take a new key for a typical one", [keyAfter(5), keyAfter(15), keyAfter()], undefined, [1, 1 / 4, 1 / 4]],
    ["and an ejected one too", [keyAfter(5), keyAfter(5), ejected(keyAfter(995))], undefined, [1, 1, 1]],
    ["even if it is one of two", [keyAfter(5), ejected(keyAfter(995))], undefined, [1, 1]],
    ["follow the given weights", [busy(0), busy(0), busy(0)], [1, 3, 0], [1, 3, 0]],
    ["let a heavier key have more in flight", [busy(1), busy(3), busy(0)], [1, 3, 2], [1, 3, 18]]
  ])("%s", (_, records, given, ratios) => {
    const weights = balancedWeights(records, given)
    expect(weights.map((weight) => weight / weights[0]!)).toEqual(ratios.map((ratio) => expect.closeTo(ratio, 6)))
  })
})

it.each([
  ["equals, in order", [{}, { tries: 1 }, {}], [0, 2]],
  ["a key that is not ejected", [{ isEjected: true }, {}], [1]],
  ["an ejected key before a tried one", [{ tries: 1 }, { isEjected: true }], [1]],
  ["the key with fewer tries", [{ tries: 2 }, { tries: 1 }, { tries: 3 }], [1]],
  ["a tried key before one that asks for a wait", [{ wait: 1 }, { tries: 9 }], [1]],
  ["the shorter wait", [{ wait: 2 }, { wait: 1, tries: 1 }, { wait: Infinity }], [1]],
  ["by tries among endless waits", [{ wait: Infinity, tries: 2 }, { wait: Infinity }], [1]],
  ["any wait before a barred key", [{ isBarred: true }, { wait: Infinity }], [1]],
  ["among barred keys too", [{ isBarred: true, tries: 1 }, { isBarred: true }], [1]]
])("bestOf gives %s", (_, standings, best) =>
  expect(bestOf(standings.map((own) => ({ isBarred: false, wait: 0, tries: 0, isEjected: false, ...own })))).toEqual(
    best
  )
)

it.each([
  [[1, 9, 3], 0, 0],
  [[1, 9, 3], 0.24, 0],
  [[1, 9, 3], 0.25, 2],
  [[1, 9, 3], 0.99, 2],
  [[0, 9, 3], 0, 2],
  [[0, 9, 0], 0.5, 0]
])("of the first and last of %j, a draw of %d gives index %i", (weights, draw, index) =>
  expect(drawnFrom([0, 2], weights, draw)).toBe(index)
)
