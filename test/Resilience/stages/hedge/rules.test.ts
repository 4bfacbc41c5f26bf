import * as Exit from "effect/Exit"
import { describe, expect, it } from "vitest"
import { isAnswer, Latencies, mayFollow, mayOverlap } from "../../../../src/Resilience/stages/hedge/rules.ts"

const is = (chosen) => (outcome) => outcome === chosen

describe("Latencies", () => {
  const add = (latencies, count, millis) => {
    for (let call = 0; call < count; call++) latencies.add(millis)
    return latencies
  }
  /** A quantile is never low, and at most 4% high. */
  const about = (millis) => expect.toSatisfy((delay) => delay >= millis && delay <= millis * 1.04)

  it.each([
    ["under 20 calls, the delay is initialDelay", 19, 500, 500],
    ["or without one, endless", 19, undefined, Infinity],
    ["from 20 calls, it is the quantile", 20, 500, about(10)]
  ])("%s", (_, count, initialDelay, delay) =>
    expect(add(new Latencies(), count, 10).delay("p95", initialDelay)).toEqual(delay)
  )

  it("each quantile has its own delay, one right after another", () => {
    const latencies = add(add(add(new Latencies(), 900, 10), 95, 100), 5, 1000)
    expect(["p50", "p95", "p99.9"].map((quantile) => latencies.delay(quantile))).toEqual([10, 100, 1000].map(about))
  })

  it("a reading serves 16 further calls, and then follows the latencies", () => {
    const latencies = add(new Latencies(), 20, 10)
    latencies.delay("p50")
    add(latencies, 100, 200)
    expect(Array.from({ length: 17 }, () => latencies.delay("p50"))).toEqual([...Array(16).fill(10), 200].map(about))
  })
})

describe("isAnswer", () => {
  const rejection = { [Symbol.for("effect-resilience/Rejection")]: true }
  it.each([
    ["a result is an answer", Exit.succeed(503), {}, true],
    ["one that whenResult chooses is not", Exit.succeed(503), { whenResult: is(503) }, false],
    ["one that it leaves out is", Exit.succeed(200), { whenResult: is(503) }, true],
    ["an error is no answer", Exit.fail("a"), {}, false],
    ["nor is one that when chooses", Exit.fail("a"), { when: is("a") }, false],
    ["an error that when leaves out is", Exit.fail("a"), { when: is("b") }, true],
    ["our own rejection never is", Exit.fail(rejection), { when: is("b") }, false],
    ["a defect ends the call", Exit.die("a"), {}, true]
  ])("%s", (_, exit, judge, answer) => expect(isAnswer(exit, judge)).toBe(answer))
})

describe("mayOverlap, after 100 ms", () => {
  it.each([
    ["yes, before the deadline", {}, 101, true],
    ["not at the deadline", {}, 100, false],
    ["never for a call that is not always safe to repeat", { mayRepeat: () => true }, Infinity, false]
  ])("%s", (_, call, timeLeft, may) => expect(mayOverlap(call, 100, timeLeft)).toBe(may))
})

describe("mayFollow", () => {
  const unsafe = { mayRepeat: is("never sent") }
  const routed = { route: () => "another endpoint" }
  it.each<any>([
    ["an outcome may be followed", {}, "a", undefined, true],
    ["one that asks to wait ends the hedging", {}, "a", 1, false],
    ["a wait of zero does not", {}, "a", 0, true],
    ["one endpoint's wait binds no other", routed, "a", 1000, true],
    ["an unsafe call is repeated after an outcome that allows it", unsafe, "never sent", undefined, true],
    ["not after another", unsafe, "a", undefined, false],
    ["not at another endpoint either", { ...unsafe, ...routed }, "a", undefined, false]
  ])("%s", (_, call, outcome, hint, may) => expect(mayFollow(call, outcome, hint)).toBe(may))
})
