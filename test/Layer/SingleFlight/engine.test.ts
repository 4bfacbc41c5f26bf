import { expect } from "@effect/vitest"
import { Effect, Exit, Fiber, Scope } from "effect"
import { SingleFlight, SingleFlightLayer } from "../../../src/index.ts"
import { advance, after, failing, ok, outcome, peek, start, startMany } from "../../support/index.ts"
import { healthOf, only, scenariosOf } from "../../support/stage.ts"

const scenario = (name, body) => scenariosOf(SingleFlight, SingleFlightLayer)(name, undefined, body)
const key = { key: "a" }

/** Work that takes 100 ms, and gives the number of its run. */
const numbered = () => {
  let runs = 0
  return Effect.suspend(() => after(100, Effect.succeed(++runs) as any))
}

const resource = () => {
  const seen = { isOpen: false }
  const acquire = Effect.acquireRelease(
    Effect.sync(() => (seen.isOpen = true)),
    () => Effect.sync(() => (seen.isOpen = false))
  )
  return { seen, acquire }
}

scenario("counts its runs, and reports each call that joins one", function* (flight, { events }) {
  const work = numbered()
  const calls = yield* startMany(4, (index) => flight.protect(work, { key: index < 3 ? "a" : "b" }))
  expect(yield* flight.state()).toEqual({ running: 2 })
  expect(yield* healthOf("singleFlight")).toMatchObject({ running: 2 })
  yield* advance(100)
  expect(calls.map(peek)).toEqual([1, 1, 1, 2])
  expect(only(events, "FlightJoined")).toMatchObject([{ name: "default" }, { name: "default" }])
  expect(yield* flight.state()).toEqual({ running: 0 })
})

scenario("after reset, later calls share a new run, also once the old one has ended", function* (flight) {
  const call = start(flight.protect(numbered(), key))
  yield* flight.reset(key)
  const first = yield* call
  yield* advance(50)
  yield* flight.reset(key)
  const second = yield* call
  yield* advance(50)
  const third = yield* call
  yield* advance(50)
  expect([first, second, third].map(peek)).toEqual([1, 2, 2])
})

scenario("reset needs a key", function* (flight) {
  yield* Effect.void
  expect(() => flight.reset({})).toThrow(/reset.*key/)
})

scenario("a call that comes while an abandoned run cleans up starts a new one", function* (flight) {
  const first = yield* start(flight.protect(Effect.ensuring(Effect.never, Effect.sleep(100)), key))
  const leaving = yield* start(Fiber.interrupt(first))
  expect(yield* flight.protect(ok, key)).toBe("ok")
  expect(peek(leaving)).toBe("pending")
  yield* advance(100)
  expect(peek(first)).toBe("interrupted")
})

scenario("each caller gets an iterator of its own", function* (flight) {
  const work = Effect.map(numbered(), async function* (run) {
    yield run
  })
  const calls = yield* startMany(2, () => flight.protect(work, key))
  yield* advance(200)
  expect(yield* Effect.promise(() => Promise.all(calls.map((call) => Array.fromAsync(peek(call)))))).toEqual([[1], [2]])
})

scenario("a run's resource lasts until the scopes of all its callers have closed", function* (flight) {
  const { acquire, seen } = resource()
  const scopes = [Scope.makeUnsafe(), Scope.makeUnsafe()]
  const call = flight.protect(Effect.andThen(acquire, after(100)), key)
  yield* startMany(2, (index) => Scope.provide(call, scopes[index]!))
  yield* advance(100)
  for (const scope of scopes) {
    expect(seen.isOpen).toBe(true)
    yield* Scope.close(scope, Exit.void)
  }
  expect(seen.isOpen).toBe(false)
})

scenario("a run that fails releases its resource at once", function* (flight) {
  const { acquire, seen } = resource()
  const call = flight.protect(Effect.andThen(acquire, failing), key)
  expect(yield* outcome(Scope.provide(call, Scope.makeUnsafe()))).toBe("boom")
  expect(seen.isOpen).toBe(false)
})
