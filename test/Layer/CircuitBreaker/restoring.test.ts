/** Snapshots that are damaged, old, or made on another clock. */
import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { CircuitBreaker, CircuitBreakerLayer } from "../../../src/index.ts"
import { advance, failing, ok, outcome } from "../../support/index.ts"
import { scenariosOf } from "../../support/stage.ts"

const scenario = scenariosOf(CircuitBreaker, CircuitBreakerLayer)
const counts = { calls: 2, failures: 1, timeouts: 1, slowCalls: 2, consecutiveFailures: 1 }
const open = { until: 3000, reason: "manual" }
const snapshotOf = (...changes) => ({
  version: 1,
  savedAt: 0,
  circuits: changes.map((change) => ({ name: "default", key: "", trips: 0, counts, ...change }))
})
const [older, newer] = [
  [9, 1, 1, 1, 1],
  [0, 1, 0, 0, 1]
]

for (const [name, snapshot, words] of [
  ["text", "{}", /option snapshot .*parse it first/],
  ["a later version", { version: 2 }, /snapshot\.version.*later release/],
  ["more failures than calls", snapshotOf({ counts: { ...counts, failures: 3 } }), /fit within calls/],
  ["more slow calls than calls", snapshotOf({ counts: { ...counts, slowCalls: 3 } }), /fit within calls/],
  ["more timeouts than failures", snapshotOf({ counts: { ...counts, timeouts: 2 } }), /fit within calls/],
  ["a history out of order", snapshotOf({ history: [newer, older] }), /history in order/],
  ["a history that does not add up", snapshotOf({ history: [older, [0, 1, 0, 0, 0]] }), /adds up/],
  ["an unknown reason", snapshotOf({ open: { ...open, reason: "other" } }), /a version 1 snapshot/],
  ["too many open circuits", snapshotOf({ key: "a", open }, { key: "b", open }), /maxKeys \(2\)/]
] as const) {
  scenario(`restore refuses ${name}, and changes nothing`, { maxKeys: 2 }, function* (breaker) {
    yield* breaker.open({ key: "own" })
    const before = yield* breaker.snapshot()
    expect(((yield* Effect.flip(breaker.restore(snapshot))) as Error).message).toMatch(words)
    expect(yield* breaker.snapshot()).toEqual(before)
  })
}

scenario("closed circuits that find no room are left out", { maxKeys: 1 }, function* (breaker) {
  yield* breaker.restore(snapshotOf({ open, trips: 3 }, { key: "closed" }))
  expect((yield* breaker.snapshot()).circuits).toMatchObject([{ key: "", trips: 3, open, counts }])
})

scenario("a closed circuit closes an open one, and counts older than the window are dropped", {}, function* (breaker) {
  yield* breaker.open({ openFor: "1h" })
  yield* breaker.restore(snapshotOf({ history: [older, newer] }))
  expect(yield* breaker.state()).toMatchObject({ _tag: "Closed", recovering: false, ...counts })
  yield* advance(30_000)
  yield* breaker.restore(snapshotOf({}))
  expect(yield* breaker.state()).toMatchObject({ calls: 0, consecutiveFailures: 0 })
})

scenario("a saver whose clock is ahead adds nothing to the wait", {}, function* (breaker) {
  yield* advance(500)
  yield* breaker.restore({ ...snapshotOf({ open: { ...open, until: 63_000 } }), savedAt: 60_000 })
  expect((yield* breaker.state()).retryAfterMs).toBe(3000)
})

scenario("each state is saved in the time of the wall clock", { rampUp: "1 min" }, function* (breaker) {
  yield* advance(1000)
  yield* breaker.open({ key: "forever", openFor: Infinity })
  yield* breaker.open({ key: "open", openFor: 9000 })
  for (const key of ["half", "recovering"]) yield* breaker.open({ key, openFor: 10 })
  yield* advance(10)
  yield* breaker.protect(ok, { key: "recovering" })
  yield* breaker.state({ key: "half" })
  yield* outcome(breaker.protect(failing, { key: "aged" }))
  yield* advance(4990)
  const snapshot = yield* breaker.snapshot()
  expect(snapshot.circuits.map((each) => each.open ?? each.recoveringSince ?? each.history.length)).toEqual([
    { until: null, reason: "manual" },
    { until: 10_000, reason: "manual" },
    { until: 6000, reason: "restored" },
    1010,
    1
  ])
  yield* breaker.reset({ key: "forever" })
  yield* breaker.restore(snapshot)
  expect((yield* breaker.state({ key: "forever" })).retryAfterMs).toBe(Infinity)
})
