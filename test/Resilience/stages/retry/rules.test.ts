import * as Schedule from "effect/Schedule"
import { describe, expect, it } from "vitest"
import {
  collect,
  delayBefore,
  isFinalRejection,
  reasonToGiveUp,
  retriesOf
} from "../../../../src/Resilience/stages/retry/rules.ts"

const rejection = (_tag, reason) => ({ [Symbol.for("effect-resilience/Rejection")]: true, _tag, reason })
const open = rejection("CircuitOpenError", "open")

describe("retriesOf", () => {
  it.each<any>([
    ["3 by default", {}, 3],
    ["as many as given", { retries: 5 }, 5],
    ["none, if that is given", { retries: 0 }, 0],
    ["a Schedule decides for itself", { backoff: Schedule.forever }, Infinity],
    ["unless retries is given too", { retries: 2, backoff: Schedule.forever }, 2],
    ["a curve has the default", { backoff: { type: "exponential" } }, 3],
    ["or its own number", { backoff: { type: "exponential", retries: 7 } }, 7],
    ["a list has one for each delay", { backoff: { delays: [10, 20] } }, 2],
    ["unless it has its own number", { backoff: { delays: [10, 20], retries: 1 } }, 1]
  ])("%s", (_, settings, retries) => expect(retriesOf(settings)).toBe(retries))
})

describe("isFinalRejection", () => {
  it.each([
    ["an open circuit is final", open, true],
    ["a full bulkhead is final", rejection("BulkheadFullError", "full"), true],
    ["throttling is final", rejection("ThrottledError", "throttled"), true],
    ["a cost that can never fit is final", rejection("RateLimitError", "cost-too-high"), true],
    ["a spent quota is not", rejection("RateLimitError", "limit"), false],
    ["a held lock is not", rejection("LockError", "held"), false],
    ["somebody else's error with one of our tags is not", { _tag: "CircuitOpenError" }, false],
    ["undefined is not", undefined, false]
  ])("%s", (_, error, final) => expect(isFinalRejection(error)).toBe(final))
})

describe("reasonToGiveUp", () => {
  it.each([
    ["the third try may be followed by a fourth", 3, 0, {}, undefined],
    ["the fourth is the last", 4, 0, {}, "exhausted"],
    ["it waits a minute if asked to", 1, 60_000, {}, undefined],
    ["but no longer", 1, 60_001, {}, "retry-after"],
    ["maxRetryAfter moves that bound", 1, 101, { maxRetryAfter: 100 }, "retry-after"],
    ["running out of tries is named first", 1, 60_001, { retries: 0 }, "exhausted"]
  ])("%s", (_, attempts, hint, settings, reason) => expect(reasonToGiveUp(attempts, hint, settings)).toBe(reason))
})

describe("delayBefore", () => {
  it.each([
    ["the backoff, if it is longer than the hint", 200, 100, Infinity, 200],
    ["the hint, if that is longer", 200, 300, Infinity, 300],
    ["a wait that ends before the deadline will do", 200, 0, 201, 200],
    ["one that ends at it leaves no time to try", 200, 0, 200, undefined],
    ["nor does such a hint", 0, 200, 200, undefined]
  ])("%s", (_, backoff, hint, timeLeft, delay) => expect(delayBefore(backoff, hint, timeLeft)).toBe(delay))
})

describe("collect", () => {
  it.each([
    ["keeps 100 errors in order", 100, [1, 2, 3], 100],
    ["past that, the first and the latest 99", 150, [1, 52, 53], 150]
  ])("%s", (_, count, first, last) => {
    const errors = []
    for (let error = 1; error <= count; error++) collect(errors, error)
    expect([errors.length, errors.slice(0, 3), errors.at(-1)]).toEqual([100, first, last])
  })
})
