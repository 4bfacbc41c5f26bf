import { describe, expect, it } from "vitest"
import { Estimates } from "../../../../src/Layer/Bulkhead/adaptive/estimates.ts"

const served = (latency, rest = {}) => ({ signal: "served", latency, load: 1, isFirst: false, ...rest })
const first = (latency) => served(latency, { isFirst: true })
const timedOut = (latency, rest = {}) => served(latency, { signal: "timedOut", ...rest })
const refused = (rest = {}) => served(1, { signal: "refused", ...rest })
const steady = (count, load = 1) => Array.from({ length: count }, () => served(100, { load }))

const after = (samples, window = 20) => {
  const known = new Estimates()
  for (const sample of samples) known.observe(sample, window)
  return known
}

it("at first nothing is known, and all calls are taken to be served", () =>
  expect(new Estimates()).toMatchObject({ latency: 0, load: 0, served: 1, base: 0, probed: false, confirmed: false }))

describe("latency", () => {
  it.each([
    ["is the first answer's", [served(100)], 20, 100],
    ["then the plain mean", [served(100), served(200), served(600)], 20, 300],
    ["then a mean of at least 4 calls", [...steady(30), served(200)], 20, 125],
    ["or of the calls in flight", [...steady(30, 10), served(200, { load: 10 })], 20, 110],
    ["but of no more than the window", [...steady(30, 10), served(200, { load: 10 })], 5, 120],
    ["a window of half a call still has a mean", [...steady(30), served(200)], 0.5, 125],
    ["below that, only the latest answer counts", [...steady(30), served(200)], 0.4, 200],
    ["an outlier counts as 10 times the mean", [served(100), served(300), served(60_000)], 20, 800],
    ["or 10 times the base, if that is more", [served(100), served(10), served(60_000)], 0.4, 1000],
    ["a timeout counts", [served(100), timedOut(500)], 20, 300],
    ["a refusal does not", [served(100), refused()], 20, 100]
  ])("%s", (_, samples, window, latency) => expect(after(samples, window).latency).toBeCloseTo(latency))
})

describe("the share served", () => {
  it.each([
    ["loses a quarter to a refusal", [refused()], 20, 0.75],
    ["or to a timeout", [timedOut(100)], 20, 0.75],
    ["and wins back a quarter of the rest", [refused(), served(100)], 20, 0.8125],
    ["under load it covers 1.5 round trips", [...steady(1, 20), refused()], 20, 29 / 30],
    ["when calls are sparse, one is worth half", [refused()], 0.4, 0.5]
  ])("%s", (_, samples, window, share) => expect(after(samples, window).served).toBeCloseTo(share, 5))
})

describe("load", () => {
  it.each([
    ["is the plain mean at first, refusals included", [served(100, { load: 2 }), refused({ load: 6 })], 4],
    ["and then a recent mean", [...steady(30, 10), served(100, { load: 20 })], 11]
  ])("%s", (_, samples, load) => expect(after(samples).load).toBeCloseTo(load))
})

it("answers are the calls that had a latency", () =>
  expect(after([served(100), refused(), timedOut(100)]).answers).toBe(2))

describe("noise", () => {
  it.each([
    ["is 0 after one answer", [served(100)], undefined, 0],
    ["is two standard errors of a mean of 4", [served(100), served(120)], undefined, 20],
    ["the variance is a mean over the answers", [served(100), served(120), served(130)], undefined, 20],
    ["of ten times as many calls as the latency", [...steady(100), served(300)], undefined, Math.sqrt(1000)],
    ["the other mean's error is added", [served(100), served(120)], 4, Math.sqrt(800)]
  ])("%s", (_, samples, calls, noise) => expect(after(samples).noise(20, calls)).toBeCloseTo(noise))
})

describe("the guess at the base", () => {
  it.each([
    ["is the mean of the first calls", [first(100), first(200), first(600)], 300],
    ["later slow calls do not raise it", [first(100), ...Array(20).fill(served(500))], 100],
    ["a timeout stands in while there is none", [timedOut(1000, { isFirst: true })], 1000],
    ["until any call is served", [timedOut(1000), served(100)], 100],
    ["a timeout among the first calls is left out", [first(100), timedOut(1000, { isFirst: true })], 100],
    ["ten answers are too few to lower it", [timedOut(100), first(200), ...steady(8)], 200],
    ["a dip within the noise does not lower it", [...steady(10), served(60)], 100],
    ["a refusal gives none", [refused({ isFirst: true })], 0]
  ])("%s", (_, samples, base) => expect(after(samples).base).toBeCloseTo(base))

  it("from the eleventh answer, it falls to the mean and its noise", () => {
    // With a memory of one call, the mean is 10, and the variance 90² over 10.
    expect(after([...steady(10), served(10)], 0.4).base).toBeCloseTo(10 + Math.sqrt(810))
  })

  it.each([
    ["a lone probe lowers it", 60, 60],
    ["or raises it", 140, 140],
    ["up to three times", 300, 300],
    ["and no further", 310, 300]
  ])("%s", (_, mean, base) => {
    const known = after([first(100)])
    known.correctGuess(mean)
    expect(known).toMatchObject({ base, probed: false })
  })

  it("is not made once a probe has measured the base", () => {
    const known = after([first(100)])
    known.adoptProbe(100, 1)
    known.observe(first(10), 20)
    expect(known.base).toBe(100)
  })
})

describe("probes, after a guess of 100 ms from five calls", () => {
  const probe = (mean, calls) => [mean, calls] as const
  const settled = probe(100, 9)
  it.each([
    ["the guess weighs as one call, and confirms nothing", [probe(110, 9)], 109, false],
    ["a guess far too high counts as twice the probe", [probe(10, 9)], 11, false],
    ["probes that agree are pooled, and confirm the base", [settled, probe(120, 10)], 110, true],
    ["earlier probes weigh as at most 20 calls", [probe(100, 99), probe(125, 5)], 105, true],
    ["or as two of its size, if that is more", [probe(100, 99), probe(130, 20)], 110, true],
    ["four calls may be 2.25 times the base", [settled, probe(225, 4)], 1900 / 14, true],
    ["more is a change, and the old base weighs as one call", [settled, probe(250, 4)], 220, false],
    ["so is a fall, where it counts as twice the probe", [settled, probe(20, 4)], 24, false],
    ["three odd calls are chance, but confirm nothing", [settled, probe(360, 3)], 160, false],
    ["two odd probes in a row are a change", [settled, probe(1200, 1), probe(1000, 1)], 600, false],
    ["also downward", [settled, probe(1, 1), probe(10, 1)], 15, false],
    ["but not if they point different ways", [settled, probe(1200, 1), probe(20, 1)], 185, false],
    ["or a usual one came between", [settled, probe(1200, 1), probe(200, 1), probe(1500, 1)], 300, false]
  ])("%s", (_, probes, base, confirmed) => {
    const known = after(Array(5).fill(first(100)))
    for (const [mean, calls] of probes) known.adoptProbe(mean, calls)
    expect(known).toMatchObject({ base: expect.closeTo(base), confirmed, probed: true })
  })
})

describe("highestBase", () => {
  it.each([
    ["is 0 before any call", [], 0],
    ["is the base if calls vary by less than their mean", [first(100), first(200)], 150],
    // The deviation is 900 ms, and the mean 550 ms.
    ["adds two standard errors of any deviation beyond the mean", [first(100), first(1000)], 550 + 700 / Math.SQRT2]
  ])("%s", (_, samples, expected) => expect(after(samples).highestBase).toBeCloseTo(expected))

  it("nears the base as more calls are measured", () => {
    const known = after([first(100), first(1000)])
    known.adoptProbe(550, 99)
    expect(known.highestBase).toBeCloseTo(620)
  })
})
