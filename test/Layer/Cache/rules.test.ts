import { describe, expect, it, vi } from "vitest"
import { coversFailure, isKept, lifetimeOf, onRead, refreshTimeOf } from "../../../src/Layer/Cache/rules.ts"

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
  const settings = { ttl: 1000, errorTtl: 200, ttlJitter: 0, ...none }
  it.each([
    ["a result lives for the ttl", true, {}, 1000, 1000],
    ["it is kept through staleIfError, if that is longer", true, windows, 1000, 1500],
    ["or through staleWhileRevalidate", true, { ...windows, staleWhileRevalidate: 700 }, 1000, 1700],
    ["an error lives for errorTtl, and no longer", false, windows, 200, 200],
    ["jitter shortens the ttl, and not the stale window", true, { ...windows, ttlJitter: 0.5 }, 875, 1375],
    ["jitter shortens errorTtl too", false, { ttlJitter: 0.5 }, 175, 175]
  ])("%s", (_, ok, changes, freshMs, keepMs) =>
    expect(lifetimeOf(ok, { ...settings, ...changes }, () => 0.25)).toEqual({ freshMs, keepMs })
  )

  it("without jitter it draws no random number", () => {
    const random = vi.fn(() => 0.25)
    lifetimeOf(true, settings, random)
    expect(random).not.toHaveBeenCalled()
  })
})

describe("isKept", () => {
  const rejection = { [Symbol.for("effect-resilience/Rejection")]: true }
  const is = (chosen) => (outcome) => outcome === chosen
  it.each([
    ["a result is kept", true, "a", {}, true],
    ["when has no say in results", true, "a", { when: is("b") }, true],
    ["a result that whenResult chooses is kept", true, "a", { whenResult: is("a") }, true],
    ["one that it leaves out is not", true, "a", { whenResult: is("b") }, false],
    ["an error is not kept", false, "a", {}, false],
    ["an error that when chooses is kept", false, "a", { when: is("a") }, true],
    ["one that it leaves out is not kept", false, "a", { when: is("b") }, false],
    ["our own rejection is never kept", false, rejection, { when: is(rejection) }, false]
  ])("%s", (_, ok, value, judge, kept) => expect(isKept(ok, value, judge)).toBe(kept))
})

describe("refreshTimeOf", () => {
  it.each([
    ["a refresh has until the stale result expires", 20_000, 60_000, 40_000],
    ["but at least 10 s", 59_000, 60_000, 10_000],
    ["and at most 5 minutes", 0, Infinity, 300_000]
  ])("%s", (_, staleFor, staleWhileRevalidate, millis) =>
    expect(refreshTimeOf(staleFor, { ...none, staleWhileRevalidate })).toBe(millis)
  )
})
