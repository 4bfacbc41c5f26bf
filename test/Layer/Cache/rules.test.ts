import { describe, expect, it, vi } from "vitest"
import {
  coversFailure,
  fateOf,
  lastMomentBefore,
  lifetimeOf,
  onRead,
  pauseAfter,
  refreshTimeOf
} from "../../../src/Layer/Cache/rules.ts"

const windows = { staleWhileRevalidate: 100, staleIfError: 500 }
const none = { staleWhileRevalidate: 0, staleIfError: 0 }

describe("onRead", () => {
  it.each([
    ["a fresh result is a hit", true, -1, none, "hit"],
    ["a fresh error is a hit", false, -1, none, "hit"],
    ["a result is a miss from the end of its ttl", true, 0, none, "miss"],
    ["with staleWhileRevalidate it is stale from then", true, 0, windows, "stale"],
    ["until the last moment of that window", true, 99, windows, "stale"],
    ["and a miss after it, whatever staleIfError is", true, 100, windows, "miss"],
    ["an error is never served stale", false, 0, windows, "miss"]
  ])("%s", (_, ok, staleFor, settings, result) => expect(onRead(ok, staleFor, settings)).toBe(result))
})

describe("coversFailure", () => {
  it.each([
    ["a result does within staleIfError", true, 499, windows, true],
    ["not once that is over", true, 500, windows, false],
    ["not without staleIfError", true, 0, none, false],
    ["a kept error never does", false, 0, windows, false]
  ])("%s", (_, ok, staleFor, settings, covers) => expect(coversFailure(ok, staleFor, settings)).toBe(covers))
})

describe("lifetimeOf", () => {
  const settings = { ttlJitter: 0, ...none }
  it.each([
    ["a result lives for the ttl", true, {}, 1000, 1000],
    ["it is kept through staleIfError, if that is longer", true, windows, 1000, 1500],
    ["or through staleWhileRevalidate", true, { ...windows, staleWhileRevalidate: 700 }, 1000, 1700],
    ["an error lives for errorTtl, and no longer", false, windows, 200, 200],
    ["jitter shortens the ttl, and not the stale window", true, { ...windows, ttlJitter: 0.5 }, 875, 1375],
    ["jitter shortens errorTtl too", false, { ttlJitter: 0.5 }, 175, 175]
  ])("%s", (_, ok, changes, freshMs, keepMs) =>
    expect(lifetimeOf(ok, ok ? 1000 : 200, { ...settings, ...changes }, () => 0.25)).toEqual({ freshMs, keepMs })
  )

  it("without jitter it draws no random number", () => {
    const random = vi.fn(() => 0.25)
    lifetimeOf(true, 1000, settings, random)
    expect(random).not.toHaveBeenCalled()
  })
})

describe("fateOf", () => {
  const rejection = { [Symbol.for("effect-resilience/Rejection")]: true }
  const is = (chosen) => (outcome) => outcome === chosen
  it.each([
    ["a result is kept", true, "a", {}, "kept"],
    ["keepError has no say in results", true, "a", { keepError: is("b") }, "kept"],
    ["a result that keepResult chooses is kept", true, "a", { keepResult: is("a") }, "kept"],
    ["one that it leaves out removes the entry", true, "a", { keepResult: is("b") }, "removed"],
    ["so does an iterator", true, ["a"].values(), { keepResult: () => true }, "removed"],
    ["a result that another stage calls a failure leaves the entry", true, "a", { isFailure: is("a") }, "failed"],
    ["also if keepResult leaves it out", true, "a", { isFailure: is("a"), keepResult: is("b") }, "failed"],
    ["but not if keepResult chooses it", true, "a", { isFailure: is("a"), keepResult: is("a") }, "kept"],
    ["an error is not kept", false, "a", {}, "failed"],
    ["an error that keepError chooses is kept", false, "a", { keepError: is("a") }, "kept"],
    ["one that it leaves out is not kept", false, "a", { keepError: is("b") }, "failed"],
    ["our own rejection is never kept", false, rejection, { keepError: is(rejection) }, "failed"]
  ])("%s", (_, ok, value, judges, fate) => expect(fateOf(ok, value, { isFailure: () => false, ...judges })).toBe(fate))
})

it("the pause starts at the second failed refresh, and doubles up to 5 s", () => {
  expect([1, 2, 3, 6, 7, 5000].map(pauseAfter)).toEqual([0, 250, 500, 4000, 5000, 5000])
})

it("a stale result is served a tenth of the time before a deadline, and at most 25 ms", () => {
  expect([1100, 3000, Infinity].map((deadline) => lastMomentBefore(deadline, 1000))).toEqual([1090, 2975, Infinity])
})

describe("refreshTimeOf", () => {
  it.each([
    ["a refresh has until the stale result expires", 20_000, 60_000, 40_000],
    ["but at least 10 s", 59_000, 60_000, 10_000],
    ["and at most 5 minutes", 0, Infinity, 300_000]
  ])("%s", (_, staleFor, staleWhileRevalidate, millis) =>
    expect(refreshTimeOf(staleFor, staleWhileRevalidate)).toBe(millis)
  )
})
