/** Which try's outcome a hedged call gets, and what is reported. */
import { expect, it } from "@effect/vitest"
import { Effect, Stream } from "effect"
import { Resilience } from "../../../../src/index.ts"
import { advance, after, boom, failing, ok, peek, pendingSleeps, start, turn } from "../../../support/index.ts"
import { scenario } from "../../../support/scenario.ts"
import { only } from "../../../support/stage.ts"

const byAttempt = (...tries): any => Effect.flatMap(Resilience.attempt, (attempt) => tries[attempt - 1])
const fail = (millis, error) => after(millis, Effect.fail(error) as any)
const run = (effect, millis = 1000) => Effect.tap(start(effect), () => advance(millis))
const attemptsIn = (events, tag) => only(events, tag).map(({ attempt }) => attempt)

for (const [name, options, tries, result, started, won] of [
  ["a first try that answers late", {}, [after(150), Effect.never], "ok", [2], []],
  ["a hedge that answers", {}, [Effect.never, ok], "ok", [2], [2]],
  ["no hedges", { hedges: 0 }, [after(500)], "ok", [], []],
  ["the last of two errors", {}, [fail(300, "first"), fail(10, "second")], "first", [2], []],
  ["an error that when passes over", { when: () => false }, [failing], "boom", [], []],
  ["results that are no answer", { whenResult: () => true }, [ok, Effect.succeed("last")], "last", [2], []],
  ["an error that asks to wait", { retryAfter: () => 50 }, [failing], "boom", [], []],
  ["a defect", {}, [Effect.die(boom)], "defect:boom", [], []],
  ["a try that interrupts itself", {}, [Effect.interrupt], "interrupted", [], []],
  ["a hedge that interrupts itself", { hedges: 2 }, [after(500), Effect.interrupt], "ok", [2], []]
] as const) {
  scenario(`with ${name}, the caller gets "${result}"`, function* (events) {
    const call = yield* run(Resilience.hedge(byAttempt(...tries), { delay: 100, ...options }))
    expect(peek(call)).toBe(result)
    expect([attemptsIn(events, "HedgeStarted"), attemptsIn(events, "HedgeWon")]).toEqual([started, won])
  })
}

scenario("an answer leaves no timer, and events have the policy's name and the call's key", function* (events) {
  const policy = Resilience.standard({ name: "search", hedge: { delay: 100, hedges: 2 } })
  yield* run(policy(byAttempt(Effect.never, ok), { key: "eu" }), 100)
  expect(yield* pendingSleeps).toBe(0)
  for (const tag of ["HedgeStarted", "HedgeWon"])
    expect(only(events, tag)).toMatchObject([{ name: "search", key: "eu" }])
})

scenario("a timeout names a failed try's error while the hedging goes on, and not after it", function* () {
  const timed = (work) => Effect.map(run(Effect.flip(Resilience.timeout(work, 500))), (call) => peek(call).cause)
  const hedged = (second) => Resilience.hedge(byAttempt(failing, second), { delay: 100 })
  expect(yield* timed(hedged(Effect.never))).toBe(boom)
  expect(yield* timed(Effect.andThen(hedged(ok), Effect.never))).toBeUndefined()
})

const streamOf = (hedge, ...tries) =>
  Stream.runCollect(
    Resilience.stream(
      Stream.unwrap(Effect.map(Resilience.attempt, (attempt) => tries[attempt - 1])),
      Resilience.standard({ hedge })
    )
  )
const items = (...effects) => Stream.mapEffect(Stream.fromIterable(effects), (effect) => effect)

scenario("a stream's first item stops the other tries, and starts no more", function* (events) {
  let isStopped = false
  const loser = items(Effect.onInterrupt(Effect.never, () => Effect.sync(() => (isStopped = true))))
  const call = yield* run(streamOf({ delay: 100, hedges: 2 }, loser, items(after(10), after(500))), 200)
  expect([isStopped, peek(call)]).toEqual([true, "pending"])
  yield* advance(1000)
  expect(peek(call)).toEqual(["ok", "ok"])
  expect([attemptsIn(events, "HedgeStarted"), attemptsIn(events, "HedgeWon")]).toEqual([[2], [2]])
})

scenario("a stream that fails after its first item is not hedged", function* (events) {
  expect(peek(yield* run(streamOf({ delay: 100 }, items(ok, fail(200, boom)), items(ok))))).toBe("boom")
  expect([attemptsIn(events, "HedgeStarted"), attemptsIn(events, "HedgeWon")]).toEqual([[], []])
})

it.each(["p1", "P95", " p99.9 ", "p99.999"])("%j is a quantile", (delay) => {
  expect(Resilience.standard({ hedge: { delay } as any }).describe().stages).toMatchObject([
    { stage: "hedge", options: { delay: delay.trim().toLowerCase(), hedges: 1 } }
  ])
})

it.each(["p0", "p100", "p95x", "pp95", "p99.", "p9.x"])("%j is refused as a quantile", (delay) =>
  expect(() => Resilience.hedge({ delay } as any)).toThrow(/hedge\.delay.*"p1" to "p99.9"/)
)

it("a hedge needs a delay", () => expect(() => Resilience.hedge({} as any)).toThrow(/hedge\.delay.*quantile/))

scenario("after the last hedge, or with no time for another, no timer is set", function* () {
  yield* run(Resilience.hedge(Effect.never, { delay: 100 }), 100)
  expect(yield* pendingSleeps).toBe(0)
  yield* start(Resilience.timeout(Resilience.hedge(Effect.never, { delay: 100 }), 100))
  expect(yield* pendingSleeps).toBe(1)
})

scenario("a failure after the last hedge spends nothing from the budget", function* (events) {
  const policy = Resilience.standard({ hedge: { delay: 100, budget: { ratio: 0, minimum: 2 } } })
  for (let call = 0; call < 3; call++) yield* run(policy(failing), 0)
  expect(attemptsIn(events, "HedgeStarted")).toEqual([2, 2])
})

scenario("a try that waits in two queues in turn is hedged once it has run for the delay", function* (events) {
  const gates = [200, 400].map(
    (millis) => [Resilience.standard({ bulkhead: { concurrency: 1, queue: 1 } }), millis] as const
  )
  for (const [gate, millis] of gates) yield* start(gate(after(millis)))
  const [first, second] = gates.map(([gate]) => gate)
  yield* start(
    Resilience.hedge(byAttempt(first!(after(30, second!(Effect.never) as any)), Effect.never), { delay: 100 })
  )
  const hedgesAfter = function* (millis) {
    yield* advance(millis)
    yield* Effect.promise(turn)
    return attemptsIn(events, "HedgeStarted")
  }
  for (const millis of [200, 200, 69]) expect(yield* hedgesAfter(millis)).toEqual([])
  expect(yield* hedgesAfter(1)).toEqual([2])
})
