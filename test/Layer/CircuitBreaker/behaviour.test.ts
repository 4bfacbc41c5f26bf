import { describe, expect, it } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { MemoryStoreLayer, Resilience } from "../../../src/index.ts"
import { advance, after, failing, listening, ok, outcome, peek, start } from "../../support/index.ts"

const scenario = (name, body) => it.effect(name, () => Effect.provide(listening(body), Layer.fresh(MemoryStoreLayer)))

/** Opens at the first failure, for 5 s. */
const breaker = (options = {}): any => Resilience.standard({ circuitBreaker: { consecutiveFailures: 1, ...options } })

/** Breakers that stand for processes with one store. */
const fleet = (count, options = {}) => Array.from({ length: count }, () => breaker({ shared: true, ...options }))

const states = (policies) =>
  Effect.forEach(policies, (policy: any) => Effect.map(policy.circuitBreaker.state(), (state: any) => state._tag))

describe.each([
  ["alone", (options) => [breaker(options)]],
  ["in a fleet", (options) => fleet(2, options)]
])("a probe %s", (_, make) => {
  for (const [name, millis, state] of [
    ["that succeeds quickly closes the circuit", 99, { _tag: "Closed" }],
    ["that succeeds slowly reopens it", 100, { _tag: "Open", reason: "probeFailed" }]
  ] as const) {
    scenario(name, function* () {
      const all = make({ slowCallRate: 1, slowCallDuration: 100 })
      yield* outcome(all[0](failing))
      yield* advance(5000)
      const probe = yield* start(all[0](after(millis)))
      yield* advance(millis)
      expect(peek(probe)).toBe("ok")
      for (const policy of all) expect(yield* policy.circuitBreaker.state()).toMatchObject(state)
    })
  }

  scenario("from before the circuit was opened again does not close it", function* () {
    const all = make({})
    yield* outcome(all[0](failing))
    yield* advance(5000)
    const probe = yield* start(all[0](after(1000)))
    yield* all.at(-1).circuitBreaker.open({ openFor: "1 min" })
    yield* advance(1000)
    expect(peek(probe)).toBe("ok")
    for (const policy of all)
      expect(yield* policy.circuitBreaker.state()).toMatchObject({ _tag: "Open", retryAfterMs: 59_000 })
  })
})

describe("a quorum of two", () => {
  for (const [name, millis, third] of [
    ["is met by a vote that is still live", 9999, "Open"],
    ["is not met by a vote that has expired", 10_000, "Closed"]
  ] as const) {
    scenario(name, function* () {
      const [a, b, c] = fleet(3, { quorum: 2 })
      yield* outcome(a(failing))
      yield* advance(millis)
      yield* outcome(b(failing))
      expect(yield* states([b, c])).toEqual(["Open", third])
    })
  }

  scenario("is not met by the vote of a process that has recovered", function* () {
    const [a, b, c] = fleet(3, { quorum: 2 })
    yield* outcome(a(failing))
    yield* advance(5000)
    yield* a(ok)
    yield* outcome(b(failing))
    expect(yield* states([a, b, c])).toEqual(["Closed", "Open", "Closed"])
  })

  scenario("is met by a vote that a failed probe has renewed", function* () {
    const [a, b, c] = fleet(3, { quorum: 2 })
    yield* outcome(a(failing))
    yield* advance(5000)
    yield* outcome(a(failing))
    yield* advance(9999)
    yield* outcome(b(failing))
    expect(yield* states([c])).toEqual(["Open"])
  })
})

describe("a fleet", () => {
  scenario("shares the count of trips, so that the next wait is longer wherever it starts", function* () {
    const [a, b] = fleet(2, { openFor: { type: "exponential", base: "1s" } })
    yield* outcome(a(failing))
    yield* b.circuitBreaker.open()
    expect(yield* a.circuitBreaker.state()).toMatchObject({ _tag: "Open", retryAfterMs: 2000 })
  })

  scenario("ramps up in every process, and not only in the one that probed", function* () {
    const [a, b] = fleet(2, { rampUp: "10s" })
    yield* outcome(a(failing))
    expect(yield* states([b])).toEqual(["Open"])
    yield* advance(5000)
    yield* a(ok)
    expect(yield* b.circuitBreaker.state()).toMatchObject({ _tag: "Closed", recovering: true })
  })

  scenario("gets back the slot of a hung probe after a minute and one lease", function* () {
    const [a, b] = fleet(2)
    yield* outcome(a(failing))
    yield* advance(5000)
    yield* start(a(Effect.never))
    yield* advance(59_999)
    expect(yield* outcome(b(ok))).toBe("CircuitOpenError:half-open")
    yield* advance(3001)
    expect(yield* outcome(b(ok))).toBe("ok")
  })
})

scenario("reset lets all traffic back at once, even with rampUp", function* () {
  const policy = breaker({ rampUp: "10s" })
  yield* outcome(policy(failing))
  yield* policy.circuitBreaker.reset()
  expect(yield* policy.circuitBreaker.state()).toMatchObject({ _tag: "Closed", recovering: false })
})

scenario("a failure counts even if its key was dropped for another while the call ran", function* () {
  const policy = breaker({ maxKeys: 1 })
  yield* start(policy(after(100, failing), { key: "a" }))
  yield* policy(ok, { key: "b" })
  yield* advance(100)
  expect(yield* outcome(policy(ok, { key: "a" }))).toBe("CircuitOpenError:open")
})
