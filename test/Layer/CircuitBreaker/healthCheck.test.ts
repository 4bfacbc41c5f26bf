/** The user's code that a breaker runs by itself: the health check, and the schedule of `openFor`. */
import { expect, it } from "@effect/vitest"
import { Duration, Effect, Logger, Schedule } from "effect"
import { CircuitBreaker, CircuitBreakerLayer } from "../../../src/index.ts"
import { advance, boom, failing, never, ok, outcome, peek, pendingSleeps, settle, start } from "../../support/index.ts"
import { scenariosOf } from "../../support/stage.ts"

const scenario = scenariosOf(CircuitBreaker, CircuitBreakerLayer)
const once = { consecutiveFailures: 1, openFor: 5000 }

const halfOpen = function* (breaker, healthCheck, target?) {
  yield* breaker.reconfigure({ healthCheck })
  yield* breaker.open(target)
  yield* advance(5000)
}

for (const [name, check, state] of [
  ["gives nothing", () => {}, { _tag: "Closed" }],
  ["gives false", () => false, { _tag: "Open", reason: "probeFailed" }],
  ["is an Effect that fails", failing, { _tag: "Open", lastFailure: boom }]
] as const) {
  scenario(`reading the state starts a check, which ${name}`, once, function* (breaker) {
    yield* halfOpen(breaker, check)
    yield* breaker.state()
    yield* settle
    expect(yield* breaker.state()).toMatchObject(state)
  })
}

scenario("a check that hangs is aborted after 10 s, and others are refused meanwhile", once, function* (breaker) {
  const seen: Array<any> = []
  yield* halfOpen(breaker, (context) => (seen.push(context), never()), { key: "eu" })
  const first = yield* start(breaker.protect(ok, { key: "eu" }))
  yield* advance(9999)
  expect(yield* outcome(breaker.protect(ok, { key: "eu" }))).toBe("CircuitOpenError:half-open")
  yield* advance(1)
  expect([peek(first), seen.map(({ key, signal }) => [key, signal.aborted])]).toEqual([
    "CircuitOpenError:open",
    [["eu", true]]
  ])
  yield* advance(5000)
  yield* breaker.state({ key: "eu" })
  yield* settle
  expect(seen).toHaveLength(2)
})

scenario("it is run once for each probe, and never for a closed circuit", { ...once, probes: 3 }, function* (breaker) {
  const keys: Array<unknown> = []
  yield* halfOpen(breaker, ({ key }) => keys.push(key))
  yield* breaker.protect(ok)
  yield* breaker.state()
  yield* settle
  expect(keys).toEqual([undefined, undefined, undefined])
})

scenario("in observe mode no call waits for it", { ...once, mode: "observe" }, function* (breaker) {
  yield* halfOpen(breaker, never)
  expect(yield* breaker.protect(ok)).toBe("ok")
})

it.effect("closing the layer ends a check", () =>
  Effect.gen(function* () {
    const checking = Effect.gen(function* () {
      const breaker = yield* CircuitBreaker
      yield* halfOpen(breaker, Effect.sleep(8000))
      yield* breaker.state()
      yield* settle
    })
    yield* Effect.provide(checking as Effect.Effect<void>, CircuitBreakerLayer(once))
    yield* settle
    expect(yield* pendingSleeps).toBe(0)
  })
)

const custom = (step) => Schedule.fromStep(Effect.succeed(step))

for (const [name, openFor, delay, logs] of [
  ["ends", Schedule.recurs(0), 5000, []],
  ["reads the error", custom((_, error) => Effect.succeed([0, Duration.millis(error.message.length)])), 4, []],
  ["dies", custom(() => Effect.die(boom)), 5000, [expect.stringContaining("openFor")]],
  ["waits", custom(() => Effect.never), 5000, [expect.stringMatching(/openFor.*must not wait/s)]]
] as const) {
  scenario(`an openFor that ${name} keeps it open for ${delay} ms`, { ...once, openFor }, function* (breaker) {
    const lines: Array<string> = []
    const logger = Logger.layer([
      Logger.make(({ cause, message }) => lines.push(`${String(message)} ${String(cause)}`))
    ])
    for (const key of ["a", "b"]) yield* Effect.provide(outcome(breaker.protect(failing, { key })), logger)
    yield* settle
    expect([(yield* breaker.state({ key: "a" })).retryAfterMs, lines]).toEqual([delay, logs])
  })
}
