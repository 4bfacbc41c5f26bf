import { describe, expect, it } from "vitest"
import { isProbeSlot, LimitProbe } from "../../../../src/Layer/Bulkhead/adaptive/probe.ts"

describe("isProbeSlot, of the slots from 0 to 8", () => {
  it.each([
    ["quick calls probe in each", 100, undefined, [0, 1, 2, 3, 4, 5, 6, 7, 8]],
    ["slow calls probe at least three round trips apart", 2000, undefined, [0, 2, 4, 6, 8]],
    ["a period is rounded up to a power of two", 5000, undefined, [0, 4, 8]],
    ["a confirmed base is left for 30 times its length", 1000, 1000, [0, 8]]
  ])("%s", (_, latency, base, slots) =>
    expect([...Array(9).keys()].filter((slot) => isProbeSlot(slot, latency, base))).toEqual(slots)
  )
})

/** Begins at 5000 with 30 calls running. At 60% of 50 calls in 300 ms, its calls are 10 ms apart. */
const draining = (known = {}) =>
  new LimitProbe(5000, 30, { base: 100, latency: 300, load: 50, served: 1, ...known }, false)

const drainedAt = (now, known = {}, mustMeasure?: boolean) => {
  const probe = draining(known)
  if (mustMeasure !== undefined) probe.mustMeasure = mustMeasure
  probe.advance(now, 0, () => 0.5)
  return probe
}

describe("the drain", () => {
  it.each([
    ["lasts 0.8 round trips once a third of the calls is left", 10, 5240],
    ["and 4 round trips while more are", 11, 6200]
  ])("%s", (_, running, endsAt) => expect(draining().opensAt(running)).toBeCloseTo(endsAt))

  it.each([
    ["goes on until its time", 5239, 10, 5240],
    ["or while too many calls run", 5400, 11, 6200],
    ["then the first call starts at a random part of the gap", 5240, 10, 5245],
    ["also if the calls never end", 6200, 30, 6205]
  ])("%s", (_, now, running, opensAt) => {
    const probe = draining()
    probe.advance(now, running, () => 0.5)
    expect(probe.opensAt(running)).toBeCloseTo(opensAt)
  })

  it("ends only once", () => {
    const probe = drainedAt(5240)
    probe.advance(5400, 0, () => 0.9)
    expect(probe.opensAt(0)).toBeCloseTo(5245)
  })
})

describe("the calls that are measured", () => {
  it.each([
    ["start half a drain after it, for at least 300 ms", 5240, {}, 5360, 5660],
    ["or sooner, if the queue was shorter than that", 5240, { base: 280 }, 5260, 5560],
    ["or at once, if there was none", 5240, { base: 400 }, 5240, 5540],
    ["but not in the first 200 ms, for clocks that are behind", 5040, { base: 20, latency: 50 }, 5200, 5500],
    ["after a long drain, they go on for half its length", 6000, {}, 6200, 6700]
  ])("%s", (_, drained, known, from, until) => {
    const probe = drainedAt(drained, known)
    expect([probe.start(from - 1), probe.start(from)]).toEqual([false, true])
    expect([probe.holdsBack(until - 1), probe.holdsBack(until)]).toEqual([true, false])
  })

  it("are summed, but for those that had no latency", () => {
    const probe = drainedAt(5240)
    for (const latency of [100, undefined, 120]) {
      probe.start(5400)
      probe.end(latency)
    }
    expect(probe).toMatchObject({ calls: 2, sum: 220 })
  })
})

describe("the pace, after a drain until 5240", () => {
  it.each([
    ["is 60% of the earlier throughput", 5245, 5255],
    ["a late start is made up for", 5300, 5255],
    ["by at most a quarter of a round trip", 5400, 5335]
  ])("%s", (_, startAt, nextAt) => {
    const probe = drainedAt(5240)
    probe.start(startAt)
    expect(probe.opensAt(1)).toBeCloseTo(nextAt)
  })

  it.each([
    ["a client too small for it waits for the probe's end", 0.25, undefined, 5660],
    ["but is measured at a random time, if it missed the last probe", 0.25, true, 5510],
    ["a gap that fits in the measured time is kept", 2, true, 5365]
  ])("%s", (_, load, mustMeasure, at) => expect(drainedAt(5240, { load }, mustMeasure).opensAt(0)).toBeCloseTo(at))
})

describe("isOver", () => {
  it("not while it drains", () => expect(draining().isOver(60_000)).toBe(false))

  it.each([
    ["not while it measures", 300, true, 5659, false],
    ["then at once, if its calls are back", 300, true, 5660, true],
    ["it waits 30 round trips for one that is not", 300, false, 14_660, false],
    ["and then takes it for hung", 300, false, 14_661, true],
    ["it waits for a quick call at least 5 s", 100, false, 10_540, false],
    ["and no longer", 100, false, 10_541, true]
  ])("%s", (_, latency, isBack, now, isOver) => {
    const probe = drainedAt(5240, { latency })
    probe.start(5400)
    if (isBack) probe.end(100)
    expect(probe.isOver(now)).toBe(isOver)
  })
})
