import { expect } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Throttle, ThrottleLayer } from "../../../src/index.ts"
import { advance, failing, ok, outcome, start, tally, times } from "../../support/index.ts"
import { healthOf, only, scenariosOf } from "../../support/stage.ts"

const scenario = scenariosOf(Throttle, ThrottleLayer)
const FRESH = { requests: 0, accepts: 0, rejectionRate: 0 }

scenario("by default, it holds back from the tenth call in 5 s", undefined, function* (throttle, { events }) {
  yield* times(9, throttle.protect(failing))
  expect(yield* throttle.state()).toEqual({ ...FRESH, requests: 9 })
  yield* throttle.protect(ok)
  expect(yield* healthOf("throttle")).toMatchObject({ keys: 1, requests: 10, accepts: 1, rejectionRate: 8 / 11 })
  expect(tally(yield* times(50, throttle.protect(failing)))["ThrottledError:throttled"]).toBeGreaterThan(35)
  expect(only(events, "Rejected")[0]).toMatchObject({ stage: "throttle", key: undefined })
  yield* advance(6000)
  expect(yield* throttle.state()).toEqual(FRESH)
})

scenario("each key has its own counts, and reset clears one", {}, function* (throttle) {
  for (const key of ["a", "b"]) yield* throttle.protect(ok, { key })
  yield* throttle.reset({ key: "a" })
  expect([yield* throttle.state({ key: "a" }), (yield* throttle.state({ key: "b" })).accepts]).toEqual([FRESH, 1])
})

for (const [name, work, judge, accepts] of [
  ["an error", failing, {}, 0],
  ["an error that when chooses", failing, { when: () => true }, 0],
  ["an error that when passes over", failing, { when: () => false }, 1],
  ["a result that whenResult chooses", ok, { whenResult: () => true }, 0],
  ["a result that whenResult chooses, beside when", ok, { whenResult: () => true, when: () => false }, 0]
] as const) {
  scenario(`${name} counts as ${accepts} accepted`, {}, function* (throttle) {
    yield* outcome(throttle.protect(work, judge))
    expect(yield* throttle.state()).toMatchObject({ requests: 1, accepts })
  })
}

scenario("a call that its caller gives up is not counted", {}, function* (throttle) {
  yield* Fiber.interrupt(yield* start(throttle.protect(Effect.never)))
  expect(yield* throttle.state()).toEqual(FRESH)
})

scenario("at maxKeys, a healthy key makes room and a throttled one does not", { maxKeys: 1 }, function* (throttle) {
  const slow = yield* start(throttle.protect(Effect.as(Effect.sleep(10), "ok"), { key: "healthy" }))
  yield* throttle.protect(ok, { key: "healthy" })
  yield* times(10, throttle.protect(failing, { key: "sick" }))
  expect(yield* outcome(throttle.protect(ok, { key: "new" }))).toBe("ThrottledError:too-many-keys")
  yield* advance(10)
  expect(yield* Fiber.join(slow)).toBe("ok")
})

scenario("idle keys are dropped as new ones come, and busy ones are kept", {}, function* (throttle) {
  const use = (prefix) => Effect.forEach(Array(200).keys(), (index) => throttle.protect(ok, { key: prefix + index }))
  yield* use("old")
  expect((yield* healthOf("throttle")).keys).toBe(200)
  yield* advance(60_000)
  yield* use("new")
  expect((yield* healthOf("throttle")).keys).toBeLessThan(400)
})

scenario("reconfigure keeps the counts, for as long as the new window", {}, function* (throttle) {
  yield* times(5, throttle.protect(failing))
  yield* throttle.reconfigure({ window: "1 min", minimumCalls: 5, multiplier: 3 })
  yield* advance(30_000)
  expect(yield* throttle.state()).toEqual({ requests: 5, accepts: 0, rejectionRate: 5 / 6 })
})
