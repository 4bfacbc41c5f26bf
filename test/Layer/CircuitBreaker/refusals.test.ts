/** A server that sheds load while it serves other calls is alive. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Resilience } from "../../../src/index.ts"
import { advance, after, boom, failing, ok, outcome, start, startMany, tags, times } from "../../support/index.ts"
import { scenario } from "../../support/scenario.ts"
import { traffic } from "../../support/traffic.ts"

const OPEN = "CircuitOpenError:open"
const asksToWait = (retryAfterMs) => Effect.fail(Object.assign(new Error("busy"), { retryAfterMs }))
const busy = asksToWait(500)
const breaker = (spec = {}): any => Resilience.standard({ circuitBreaker: true, ...spec })

/** A policy that has seen one call served, in `latency`. */
const alive = Effect.fnUntraced(function* (spec = {}, latency = 10) {
  const policy = breaker(spec)
  yield* start(policy(after(latency)))
  yield* advance(latency)
  return policy
})

describe("when three calls in four are turned away", () => {
  const isBoom = (error) => error === boom
  const is429 = (status) => status === 429
  const tooMany = Effect.succeed(429)
  const adaptive = { concurrency: "adaptive", minConcurrency: 20 }
  const hint = { retryAfter: () => "500ms" }
  for (const [name, spec, refusal, opens] of [
    ["the default rule excuses errors with retryAfterMs", {}, busy, false],
    ["or with retryAfter", {}, Effect.fail({ retryAfter: "1s" }), false],
    ["also with a window of its own", { circuitBreaker: { windowCalls: 20 } }, busy, false],
    ["but not other errors", {}, failing, true],
    ["the breaker's retryAfter names refusals", { circuitBreaker: hint }, failing, false],
    ["so does the retry's", { retry: { ...hint, when: () => false } }, failing, false],
    ["and an adaptive bulkhead's when", { bulkhead: { ...adaptive, when: isBoom } }, failing, false],
    ["but only for what it chooses", { bulkhead: { ...adaptive, when: () => false } }, failing, true],
    [
      "its whenResult does too",
      { bulkhead: { ...adaptive, whenResult: is429 }, circuitBreaker: { whenResult: is429 } },
      tooMany,
      false
    ],
    ["without which those results count", { bulkhead: adaptive, circuitBreaker: { whenResult: is429 } }, tooMany, true],
    ["the throttle's when names refusals", { throttle: { when: isBoom } }, failing, false],
    ["a throttle without one names none", { throttle: true }, failing, true],
    ["a written failureRate counts them", { circuitBreaker: { failureRate: 0.5 } }, busy, true],
    ["so does consecutiveFailures", { circuitBreaker: { consecutiveFailures: 3 } }, busy, true],
    ["and failureCount", { circuitBreaker: { failureCount: 10 } }, busy, true]
  ] as const) {
    scenario(name, function* (events) {
      const policy = yield* alive(spec)
      yield* traffic({ perSecond: 40, seconds: 5 }, (index) => policy(index % 4 === 0 ? after(10) : refusal))
      expect(tags(events).includes("CircuitOpened")).toBe(opens)
    })
  }
})

describe("a server that has stopped serving", () => {
  for (const [name, refusal, latency, excused] of [
    ["is excused for the wait that it asks for, and a second", busy, 10, 1500],
    ["or as long as a call takes, if that is longer", busy, 3000, 3500],
    ["or just a second, if it asks for no wait", asksToWait(0), 10, 1000]
  ] as const) {
    scenario(name, function* () {
      const policy = yield* alive({}, latency)
      yield* outcome(policy(refusal))
      yield* advance(excused)
      expect(yield* times(20, policy(refusal))).not.toContain(OPEN)
      yield* advance(1)
      expect((yield* times(20, policy(refusal))).indexOf(OPEN)).toBe(9)
    })
  }

  scenario("one call that is served starts that time again", function* () {
    const policy = yield* alive()
    yield* outcome(policy(busy))
    yield* advance(1400)
    yield* policy(ok)
    yield* advance(1400)
    expect(yield* times(20, policy(busy))).not.toContain(OPEN)
  })

  scenario("is not excused by another key's calls", function* () {
    const policy = yield* alive()
    const refused = policy(busy, { key: "other" })
    yield* outcome(refused)
    yield* advance(1501)
    yield* policy(ok)
    expect(yield* times(11, refused)).toContain(OPEN)
  })
})

describe("before any call has been served", () => {
  const noWait = asksToWait(0)

  for (const [name, wait, excused] of [
    ["refusals that name a wait are excused for that wait and a second", 500, 1500],
    ["of which a minute at most is believed", 3_600_000, 61_000]
  ] as const) {
    scenario(name, function* () {
      const refused = breaker()(asksToWait(wait))
      expect(yield* times(20, refused)).not.toContain(OPEN)
      yield* advance(excused)
      expect(yield* times(20, refused)).not.toContain(OPEN)
      yield* advance(1)
      expect((yield* times(11, refused)).indexOf(OPEN)).toBe(10)
    })
  }

  scenario("those that name none count if no other call is out", function* () {
    expect((yield* times(11, breaker()(noWait))).indexOf(OPEN)).toBe(10)
  })

  scenario("they are excused for a second while one is", function* () {
    const policy = breaker()
    yield* start(policy(Effect.never))
    expect(yield* times(20, policy(noWait))).not.toContain(OPEN)
    yield* advance(1001)
    expect((yield* times(11, policy(noWait))).indexOf(OPEN)).toBe(10)
  })

  scenario("a call that was interrupted is no longer out", function* () {
    const policy = breaker()
    yield* start(Effect.timeout(policy(Effect.never), 10))
    yield* advance(10)
    expect((yield* times(11, policy(noWait))).indexOf(OPEN)).toBe(10)
  })

  scenario("a burst that is mostly refused leaves the circuit closed", function* () {
    const policy = breaker()
    yield* startMany(100, (index) => policy(index < 10 ? after(200) : after(1, noWait)))
    yield* advance(200)
    expect(yield* outcome(policy(ok))).toBe("ok")
  })
})

it("a retryAfter that is no function is refused", () =>
  expect(() => breaker({ circuitBreaker: { retryAfter: 5 } })).toThrow("Invalid option circuitBreaker.retryAfter"))
