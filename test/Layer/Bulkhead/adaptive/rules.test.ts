import { describe, expect, it } from "vitest"
import {
  fittedWindow,
  gapFor,
  gapPastWindow,
  growthPatience,
  isHeldBack,
  isOutage,
  isSlow,
  openingWindow,
  patienceFor,
  roomyWindow,
  silenceFor,
  targetLatency
} from "../../../../src/Layer/Bulkhead/adaptive/rules.ts"

/** Ten calls in flight, all served in the base latency. */
const known = ({ base = 100, ...rest }) => ({
  base,
  latency: base,
  load: 10,
  served: 1,
  baseServed: 1,
  probed: false,
  ...rest
})

describe("targetLatency", () => {
  it.each([
    ["is 1.3 base latencies", 100, Infinity, 130],
    ["which a distant timeout does not change", 100, 1000, 130],
    ["near the timeout, it takes 35% of the room that is left", 800, 1000, 870],
    ["it is never below the base", 1200, 1000, 1200]
  ])("%s", (_, base, timeout, target) => expect(targetLatency(base, timeout)).toBeCloseTo(target))
})

describe("isSlow, with a noise of 20 ms", () => {
  it.each([
    ["is latency above the target and the noise", { latency: 151 }, 1000, true],
    ["not noise alone", { latency: 150 }, 1000, false],
    ["noise does not hide latency near the timeout", { latency: 141 }, 200, true],
    ["unless it is within the target of slow work", { base: 800, latency: 860 }, 1000, false]
  ])("%s", (_, given, timeout, slow) => expect(isSlow(known(given), timeout, 20)).toBe(slow))
})

describe("fittedWindow", () => {
  it.each([
    ["400 calls a second at 50 ms give 29", { base: 50, load: 20 }, Infinity, 29],
    ["however many queue at the dependency", { base: 50, load: 40, latency: 100 }, Infinity, 29],
    ["calls that are not served do not count", { base: 50, load: 40, served: 0.5 }, Infinity, 29],
    ["unless they are refused at any load", { base: 50, load: 20, served: 0.5, baseServed: 0.5 }, Infinity, 29],
    ["serving more than usual adds nothing", { base: 50, load: 20, baseServed: 0.5 }, Infinity, 29],
    ["a distant timeout changes nothing", { base: 50, load: 20 }, 1000, 29],
    ["from 30% of the timeout, the extra calls are 2", { load: 6, latency: 300 }, 1000, 4.6],
    ["the 3 extra calls are whole at 4 times the target", { load: 8, latency: 520 }, Infinity, 5],
    ["and half at 8 times", { load: 8, latency: 1040 }, Infinity, 2.5],
    ["near the timeout, the target is lower and the extra is half a call", { base: 800, latency: 435 }, 1000, 20.5],
    ["which fades too", { base: 800, latency: 1740 }, 1000, 5.25],
    ["with nothing served it is 0", { served: 0 }, 1000, 0],
    ["also without a timeout", { served: 0 }, Infinity, 0]
  ])("%s", (_, given, timeout, window) => expect(fittedWindow(known(given), timeout)).toBeCloseTo(window))
})

describe("roomyWindow, with 10 calls in flight", () => {
  it.each([
    ["very quick calls may take 100 ms", { base: 10 }, Infinity, 100],
    ["quick calls may take 6 times the base", { base: 50 }, Infinity, 60],
    ["up to 700 ms", { base: 200 }, Infinity, 35],
    ["slow calls may take 3 times a guessed base", { base: 1000 }, Infinity, 30],
    ["and 2.4 times a measured one", { base: 1000, probed: true }, Infinity, 24],
    ["but at most 70% of the timeout", { base: 200 }, 500, 17.5],
    ["and at least the target", { base: 800 }, 1000, 10.875],
    ["latency above the base uses up the room", { base: 50, latency: 100 }, Infinity, 30]
  ])("%s", (_, given, timeout, window) => expect(roomyWindow(known(given), timeout)).toBeCloseTo(window))
})

describe("gapFor", () => {
  it.each([
    ["a window of 1 has no gap", 1, 100, 100, 0],
    ["half a call is one in two round trips", 0.5, 50, 100, 200],
    ["a long timeout makes a gap of at most 2 s", 0.2, 100, 10_000, 2000],
    ["or of two base latencies, if that is longer", 0.2, 3000, 10_000, 6000]
  ])("%s", (_, window, base, latency, gap) => expect(gapFor(window, { base, latency })).toBe(gap))
})

describe("isOutage", () => {
  it.each([
    ["is little sent and little served", 0.9, 0.7, true],
    ["not a small share that is served", 0.9, 0.75, false],
    ["nor failures with a whole call in flight", 1, 0, false]
  ])("%s", (_, window, served, outage) => expect(isOutage(window, { served })).toBe(outage))
})

describe("patienceFor", () => {
  it.each([
    ["a burst waits a second", 50, Infinity, false, 1000],
    ["or ten round trips", 300, Infinity, false, 3000],
    ["but no longer than the timeout less one round trip", 300, 1000, false, 700],
    ["of which a twentieth is always left", 990, 1000, false, 50],
    ["a standing queue waits as long as a call takes", 50, 1000, true, 50],
    ["also within the timeout", 800, 1000, true, 200],
    ["before the first answer, only the timeout bounds it", 0, 5000, true, 5000],
    ["and without one nothing does", 0, Infinity, false, Infinity]
  ])("%s", (_, latency, timeout, isStanding, wait) => expect(patienceFor(latency, timeout, isStanding)).toBe(wait))
})

describe("openingWindow, with 10 calls in flight and 20 when the latest was sent", () => {
  it.each([
    ["quick calls double what is in use", 100, Infinity, 1000, 20],
    ["slow calls multiply by one for each 250 ms", 1000, Infinity, 1000, 80],
    ["up to 16", 60_000, Infinity, 1000, 320],
    ["and as far as a queue would stay within 70% of the timeout", 2000, 10_000, 1000, 70],
    ["but not past what is wanted", 1000, Infinity, 50, 50]
  ])("%s", (_, base, timeout, wanted, window) =>
    expect(openingWindow(known({ base }), timeout, 20, wanted)).toBeCloseTo(window)
  )
})

describe("gapPastWindow, after 100 calls a second", () => {
  it.each([
    ["until the calls in flight would take 75% of the timeout", 100, 2000, 150],
    ["or of 10 s, without one", 100, Infinity, 750],
    ["or of three round trips, if that is longer", 8000, Infinity, 1800]
  ])("lets 150 a second pass, %s", (_, latency, timeout, most) => {
    expect(gapPastWindow(0.1, most - 1, latency, timeout)).toBeCloseTo(1000 / 150)
    expect(gapPastWindow(0.1, most + 1, latency, timeout)).toBe(Infinity)
  })
})

describe("silenceFor", () => {
  it.each([
    ["the 40th call waits a sixteenth of the timeout", 39, 16_000, 1000],
    ["and the 160th three", 159, 16_000, 3000],
    ["a window below the first one waits as the 21st does", 5, 16_000, 70.39],
    ["without a timeout, only an answer opens the window", 20, Infinity, Infinity]
  ])("%s", (_, running, timeout, silence) => expect(silenceFor(running, timeout)).toBeCloseTo(silence))
})

describe("growthPatience", () => {
  it.each([
    ["has no end before the first answer", 0, 0, 1000, 0, Infinity],
    ["is two timeouts, whatever the silence", 50, 50, 5000, 2000, 10_000],
    ["or a second, if that is longer", 50, 50, 200, 0, 1000],
    ["or ten times the base, whatever the latency", 400, 300, 500, 0, 3000],
    ["without a timeout, it is a second", 50, 50, Infinity, 0, 1000],
    ["or ten round trips", 300, 50, Infinity, 0, 3000],
    ["or ten times the silence", 50, 50, Infinity, 200, 2000],
    ["up to 10 s", 50, 50, Infinity, 2000, 10_000]
  ])("%s", (_, latency, base, timeout, silence, wait) =>
    expect(growthPatience(latency, base, timeout, silence)).toBe(wait)
  )
})

describe("a call is held back", () => {
  it.each([
    ["after a second", 100, Infinity, 1000],
    ["or one base latency, if that is longer", 3000, Infinity, 3000],
    ["or once it could no longer end within the timeout", 100, 500, 400]
  ])("%s", (_, base, timeout, wait) =>
    expect([wait - 1, wait].map((waited) => isHeldBack(waited, known({ base }), timeout))).toEqual([false, true])
  )
})
