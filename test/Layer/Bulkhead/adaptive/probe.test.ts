import { describe, expect, it } from "vitest"
import { isAffordable, isProbeSlot, LimitProbe } from "../../../../src/Layer/Bulkhead/adaptive/probe.ts"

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

it("a probe is affordable if four round trips and 400 ms fit in the timeout", () =>
  expect([800, 801].map((timeout) => isAffordable(100, timeout))).toEqual([false, true]))

const usual = {
  isSolo: false,
  isPressed: true,
  mayConvict: true,
  mustMeasure: false,
  awaitsVerdict: false,
  countsRefusals: false
}

/** Begins at 5000 with 30 calls running. At 60% of 50 calls in 300 ms, its calls are 10 ms apart. */
const draining = (known = {}, occasion = {}) =>
  new LimitProbe(
    5000,
    30,
    { base: 100, baseServed: 1, latency: 300, load: 50, served: 1, ...known },
    { ...usual, ...occasion }
  )

const drainedAt = (now, known = {}, occasion = {}) => {
  const probe = draining(known, occasion)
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
    ["or sooner, if the queue was shorter than that at half the base", 5240, { base: 560 }, 5260, 5560],
    ["or at once, if there was none", 5240, { base: 800 }, 5240, 5540],
    ["but not in the first 200 ms, for clocks that are behind", 5040, { base: 20, latency: 50 }, 5200, 5500],
    ["after a long drain, they go on for half its length", 6000, {}, 6250, 6750]
  ])("%s", (_, drained, known, from, until) => {
    const probe = drainedAt(drained, known)
    expect([probe.start(from - 1), probe.start(from)]).toEqual([false, true])
    expect([probe.holdsBack(until - 1), probe.holdsBack(until)]).toEqual([true, false])
  })

  it("are summed, if they were served", () => {
    const probe = drainedAt(5240)
    for (const [signal, latency] of [
      ["served", 100],
      [undefined, 1],
      ["refused", 1],
      ["timedOut", 900],
      ["served", 120]
    ] as const) {
      probe.start(5400)
      probe.end(signal, latency, 5400)
    }
    expect(probe).toMatchObject({ calls: 2, mean: 110 })
  })

  it.each([
    ["are 20, to judge refusals", 12.5, 6160],
    ["if those go out within four round trips", 5, 6560]
  ])("%s", (_, load, until) => {
    const probe = drainedAt(5240, { load }, { countsRefusals: true })
    expect([probe.holdsBack(until - 1), probe.holdsBack(until)]).toEqual([true, false])
  })

  it("keep the pace going for one more round trip, unmeasured, if their verdict is awaited", () => {
    const probe = drainedAt(5240, {}, { awaitsVerdict: true })
    expect(probe.holdsBack(5660)).toBe(false)
    probe.start(5400)
    expect([probe.start(5660), probe.holdsBack(5959), probe.holdsBack(5960)]).toEqual([false, true, false])
  })
})

describe("latency, from 300 ms and with a noise of 40", () => {
  const measured = (latency, occasion = {}) => {
    const probe = draining({}, occasion)
    probe.end("served", latency, 5400)
    return probe
  }

  it.each([
    ["has fallen if it was over 1.3 times as long, and the noise", 199, {}, true],
    ["and not otherwise", 200, {}, false],
    ["it must fall 1.6 times further if no call was held back", 113, { isPressed: false }, true],
    ["and no less", 114, { isPressed: false }, false],
    ["no fall counts in a probe that may not convict", 1, { mayConvict: false }, false]
  ])("%s", (_, latency, occasion, hasFallen) => expect(measured(latency, occasion).hasFallen(40)).toBe(hasFallen))

  it("has stayed if over 70% is left", () =>
    expect([209, 211].map((latency) => measured(latency).hasStayed)).toEqual([false, true]))
})

describe("the share that is served at any load, after calls that were served (s) and refused (r)", () => {
  it.each([
    ["is what the probe saw, if refusals went on", "srsrs", 0.5, 0.5],
    ["or halfway there, if that was better than before", "srsrs", 0.25, 0.375],
    ["one refusal is chance", "srs", 0.5, undefined],
    ["refusals at either end are a spent quota", "rrsssrr", 0.5, undefined],
    ["refusals that mostly ended came from load", "srsrsssssssss", 0.5, undefined]
  ])("%s", (_, outcomes, served, share) => {
    const probe = draining({ served }, { isSolo: true })
    outcomes.split("").forEach((letter, at) => probe.end(letter === "s" ? "served" : "refused", 100, at))
    expect(probe.servedAnyway).toBe(share)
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
    ["a joint probe goes by the rate that was sent", { served: 0.5 }, false, 10],
    ["a lone one by the rate that was served", { served: 0.5 }, true, 20],
    ["as a share of what is served at any load", { served: 0.4, baseServed: 0.8 }, true, 20],
    ["and by at least 30% of what was sent", { served: 0 }, true, 33.333]
  ])("%s", (_, known, isSolo, gap) => expect(drainedAt(5240, known, { isSolo }).opensAt(0)).toBeCloseTo(5240 + gap / 2))

  it.each([
    ["a client too small for it waits for the probe's end", 0.25, false, 5660],
    ["but is measured at a random time, if it must be", 0.25, true, 5510],
    ["a gap that fits in the measured time is kept", 2, true, 5365]
  ])("%s", (_, load, mustMeasure, at) => expect(drainedAt(5240, { load }, { mustMeasure }).opensAt(0)).toBeCloseTo(at))
})

describe("isOver", () => {
  it("not while it drains", () => expect(draining().isOver(60_000)).toBe(false))

  it.each([
    ["not while it measures", 300, true, 5659, false],
    ["then at once, if its calls are back", 300, true, 5660, true],
    ["it waits 30 round trips for one that is not", 300, false, 14_660, false],
    ["and then takes it for hung", 300, false, 14_661, true],
    ["it waits for a quick call at least 5 s", 100, false, 10_590, false],
    ["and no longer", 100, false, 10_591, true]
  ])("%s", (_, latency, isBack, now, isOver) => {
    const probe = drainedAt(5240, { latency })
    probe.start(5400)
    if (isBack) probe.end("served", 100, 5400)
    expect(probe.isOver(now)).toBe(isOver)
  })
})
