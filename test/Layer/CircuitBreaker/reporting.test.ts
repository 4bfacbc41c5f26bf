/** What state, health and events say of circuits. */
import { expect } from "@effect/vitest"
import { Effect, Exit, Scope } from "effect"
import { CircuitBreaker, CircuitBreakerLayer, Resilience } from "../../../src/index.ts"
import { advance, after, boom, failing, ok, outcome, peek, start, tags, times } from "../../support/index.ts"
import { healthOf, only, scenariosOf } from "../../support/stage.ts"

const scenario = scenariosOf(CircuitBreaker, CircuitBreakerLayer)
const once = { consecutiveFailures: 1, openFor: 5000 }
const status = Effect.map(Resilience.health, (health) => health.status)

scenario(
  "each state says since when, and each change is one event",
  { ...once, probes: 2 },
  function* (breaker, { events }) {
    const key = { key: "eu" }
    yield* advance(1000)
    yield* outcome(breaker.protect(failing, key))
    yield* advance(500)
    yield* breaker.open({ ...key, openFor: 4500 })
    expect(yield* breaker.state(key)).toMatchObject({ _tag: "Open", since: 1000, retryAfterMs: 4500, reason: "manual" })
    yield* advance(5000)
    yield* breaker.protect(ok, key)
    yield* start(breaker.protect(after(100), key))
    expect(yield* breaker.state(key)).toMatchObject({
      _tag: "HalfOpen",
      since: 6000,
      probesRunning: 1,
      probesSucceeded: 1
    })
    yield* advance(100)
    expect(yield* breaker.state(key)).toMatchObject({
      _tag: "Closed",
      since: 6600,
      recovering: false,
      lastFailure: boom
    })
    yield* breaker.reset(key)
    yield* breaker.isolate(key)
    expect(yield* breaker.state(key)).toMatchObject({ _tag: "Isolated", holders: 1, lastFailure: undefined })
    const none = { open: 0, halfOpen: 0, isolated: 0 }
    expect(events).toMatchObject([
      { _tag: "CircuitOpened", ...key, circuits: { ...none, open: 1 }, openForMs: 5000, error: boom },
      { _tag: "CircuitHalfOpened", ...key, circuits: { ...none, halfOpen: 1 } },
      { _tag: "CircuitClosed", ...key, circuits: none },
      { _tag: "CircuitIsolated", ...key, circuits: { ...none, isolated: 1 } }
    ])
  }
)

scenario("health counts circuits by state, and lists the keyless one and those in trouble", once, function* (breaker) {
  for (const key of ["", "fine"]) yield* breaker.protect(ok, { key })
  expect(yield* status).toBe("ok")
  yield* breaker.open({ key: "half", openFor: 1 })
  yield* breaker.isolate({ key: "held" })
  for (let index = 0; index < 12; index++) yield* breaker.open({ key: `open ${index}` })
  yield* advance(1)
  const { circuits, keys, states } = yield* healthOf("circuitBreaker")
  expect([keys, states, circuits.length]).toEqual([16, { Closed: 2, Open: 12, HalfOpen: 1, Isolated: 1 }, 10])
  expect(circuits.slice(0, 4).map(({ state }) => state)).toEqual(["Closed", "HalfOpen", "Isolated", "Open"])
})

scenario(
  "an idle circuit stops degrading health, and listeners hear when it is forgotten",
  { ...once, maxKeys: 1 },
  function* (breaker, { events }) {
    yield* outcome(breaker.protect(failing))
    expect(yield* status).toBe("degraded")
    expect(yield* outcome(breaker.open({ key: "new" }))).toBe("CircuitOpenError:too-many-keys")
    expect(yield* outcome(breaker.isolate({ key: "new" }))).toBe("CircuitOpenError:too-many-keys")
    yield* advance("6 minutes")
    expect([yield* status, (yield* healthOf("circuitBreaker")).circuits]).toEqual(["ok", []])
    yield* breaker.protect(ok, { key: "new" })
    yield* breaker.protect(ok, { key: "newer" })
    expect(only(events, "CircuitClosed")).toMatchObject([{ key: undefined, circuits: { open: 0 } }])
  }
)

scenario("an isolated circuit ignores open and reset", once, function* (breaker, { events }) {
  const scope = yield* Scope.make()
  yield* Scope.provide(breaker.isolate(), scope)
  yield* breaker.open()
  yield* breaker.reset()
  yield* Scope.close(scope, Exit.void)
  expect(tags(events)).toEqual(["CircuitIsolated", "CircuitClosed"])
})

scenario("only the latest 32 failures are kept whole, and older ones as short summaries", {}, function* (breaker) {
  const heavy = Object.assign(new TypeError("x".repeat(1000)), { _tag: "Heavy", response: {} })
  const hostile = {
    name: 7,
    message: "kept",
    get _tag() {
      throw boom
    }
  }
  const fail = (key, error) => Effect.ignore(breaker.protect(Effect.fail(error), { key: String(key) }))
  const last = (key) => Effect.map(breaker.state({ key: String(key) }), (state: any) => state.lastFailure)
  const errors = [heavy, "y".repeat(1000), 404, hostile, heavy, ...Array(27).fill(boom)]
  for (const [key, error] of errors.entries()) yield* fail(key, error)
  expect(yield* last(0)).toBe(heavy)
  yield* fail(4, heavy)
  for (let key = 100; key < 105; key++) yield* fail(key, boom)
  const [summary, text, number, partial, renewed] = yield* Effect.forEach([0, 1, 2, 3, 4], last)
  expect({ ...summary }).toEqual({
    _tag: "Heavy",
    name: "TypeError",
    message: expect.stringMatching(/^x{250}.{0,70}$/)
  })
  expect([text.length < 400, number, { ...partial }]).toEqual([true, 404, { message: "kept" }])
  expect(renewed).toBe(heavy)
})

scenario("a count window holds exactly the last calls", { windowCalls: 20, failureCount: 20 }, function* (breaker) {
  yield* times(12, breaker.protect(failing))
  yield* times(13, breaker.protect(ok))
  expect(yield* breaker.state()).toMatchObject({ calls: 20, failures: 7, timeouts: 0 })
  yield* breaker.reconfigure({ windowCalls: 15, failureCount: 15 })
  expect(yield* breaker.state()).toMatchObject({ calls: 15, failures: 2 })
  yield* breaker.reconfigure({ window: "1s" })
  yield* advance(2000)
  expect(yield* breaker.state()).toMatchObject({ calls: 0 })
})

scenario("a queued call that the circuit withdraws is told when to return", once, function* (breaker) {
  const queue: any = Resilience.standard({ bulkhead: { concurrency: 1, queue: 1 } })
  yield* advance(1000)
  yield* start(queue(after(100)))
  const waiter = yield* start(Effect.flip(breaker.protect(queue(ok))))
  yield* breaker.open()
  yield* advance(100)
  expect(waiter.pollUnsafe()).toMatchObject({ value: { reason: "open", retryAfterMs: 4900 } })
})

scenario("background work that outlives its call is not withdrawn from a queue", once, function* (breaker) {
  const queue: any = Resilience.standard({ bulkhead: { concurrency: 1, queue: 2 } })
  yield* start(queue(after(100)))
  const outliving = yield* breaker.protect(Effect.forkDetach(queue(ok), { startImmediately: true }))
  let beside
  const forking = Effect.map(Effect.forkDetach(queue(ok), { startImmediately: true }), (fiber) => (beside = fiber))
  yield* start(breaker.protect(Effect.andThen(forking, Effect.never)))
  yield* breaker.open()
  yield* advance(100)
  expect([peek(outliving), peek(beside)]).toEqual(["ok", "ok"])
})

scenario("a probe's error whose causes go round in a circle counts as a failure", once, function* (breaker) {
  const circular = new Error("circular")
  circular.cause = circular
  yield* breaker.open()
  yield* advance(5000)
  expect(yield* outcome(breaker.protect(Effect.fail(circular)))).toBe("circular")
  expect(yield* breaker.state()).toMatchObject({ _tag: "Open", retryAfterMs: 5000 })
})
