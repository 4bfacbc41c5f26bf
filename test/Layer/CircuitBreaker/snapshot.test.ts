import { readFileSync } from "node:fs"
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { TestClock } from "effect/testing"
import { CircuitBreaker } from "../../../src/index.ts"
import { failing, ok, outcome, seeded } from "../../support/index.ts"

const copyOf = (breaker, options) =>
  Effect.gen(function* () {
    const snapshot = JSON.parse(JSON.stringify(yield* breaker.snapshot()))
    const copy = yield* CircuitBreaker.make(options)
    return { copy, restore: copy.restore(snapshot) }
  })

it.effect.each<any>([
  { windowCalls: 7, failureRate: 0.6, minimumCalls: 4, openFor: 300 },
  { window: 2000, failureRate: 0.6, minimumCalls: 4, openFor: 300 },
  { window: 1000, failureCount: 4, openFor: 300 }
])("a breaker that is saved and restored before every call decides as a live one: %j", (options) =>
  Effect.gen(function* () {
    const random = seeded(3)
    const live = yield* CircuitBreaker.make(options)
    let restored = yield* CircuitBreaker.make(options)
    const seen = new Set()
    for (let step = 0; step < 400; step++) {
      const { copy, restore } = yield* copyOf(restored, options)
      yield* TestClock.adjust(random.int(0, 150))
      yield* restore
      restored = copy
      const call = random() < 0.35 ? failing : ok
      const expected = yield* outcome(live.protect(call))
      seen.add(expected)
      expect(yield* outcome(restored.protect(call)), `call ${step}`).toBe(expected)
    }
    expect(seen).toEqual(new Set(["ok", "boom", "CircuitOpenError:open"]))
  })
)

it.effect("without a history, a count window does not trip where the live one would not", () =>
  Effect.gen(function* () {
    const breaker = yield* CircuitBreaker.make({ windowCalls: 5, failureRate: 0.5 })
    const counts = { calls: 5, failures: 2, timeouts: 0, slowCalls: 0, consecutiveFailures: 0 }
    yield* breaker.restore({ version: 1, savedAt: 0, circuits: [{ name: "default", key: "", trips: 0, counts }] })
    yield* outcome(breaker.protect(failing))
    expect(yield* breaker.state()).toMatchObject({ _tag: "Closed", calls: 5, failures: 2 })
  })
)

it.effect("a window that is reconfigured keeps the order and the age of its calls", () =>
  Effect.gen(function* () {
    const byCount = yield* CircuitBreaker.make({ windowCalls: 6, failureCount: 4 })
    const byTime = yield* CircuitBreaker.make({ window: "10s", failureCount: 4 })
    for (const call of [failing, failing, failing, ok, ok, ok]) {
      yield* Effect.all([outcome(byCount.protect(call)), outcome(byTime.protect(call))])
      yield* TestClock.adjust(1000)
    }
    yield* byCount.reconfigure({ windowCalls: 4 })
    yield* byTime.reconfigure({ window: "4500ms" })
    expect([yield* byCount.state(), yield* byTime.state()]).toMatchObject([
      { calls: 4, failures: 1 },
      { calls: 4, failures: 1 }
    ])
  })
)

const stored = JSON.parse(readFileSync("test/fixtures/snapshot-v1-history.json", "utf8"))
const overrides = { time: { window: "30s" }, count: { windowCalls: 5 } }

it.effect("a stored snapshot with a history opens whole", () =>
  Effect.gen(function* () {
    yield* TestClock.setTime(stored.savedAt)
    const breaker = yield* CircuitBreaker.make({ overrides })
    yield* breaker.restore(stored)
    expect(yield* breaker.snapshot()).toEqual(stored)
    yield* TestClock.adjust(5000)
    expect(yield* breaker.state({ name: "time" })).toMatchObject({ calls: 3, failures: 0, slowCalls: 2 })
  })
)

it.effect.each<any>([
  ["does not add up", [[0, 7, 2, 1, 2]]],
  ["is out of order", stored.circuits[0].history.toReversed()],
  [
    "has more failures than calls",
    [
      [9, 1, 3, 1, 0],
      [0, 6, 0, 0, 2]
    ]
  ]
])("a history that %s is refused", ([, history]) =>
  Effect.gen(function* () {
    const breaker = yield* CircuitBreaker.make({ overrides })
    const error = yield* Effect.flip(breaker.restore({ ...stored, circuits: [{ ...stored.circuits[0], history }] }))
    expect(error.message).toContain("a history in order that adds up")
  })
)

it.effect("a circuit goes on letting traffic back gradually, until the same time", () =>
  Effect.gen(function* () {
    const options = { consecutiveFailures: 1, openFor: 10, rampUp: 1000 }
    const live = yield* CircuitBreaker.make(options)
    yield* outcome(live.protect(failing))
    yield* TestClock.adjust(10)
    yield* live.protect(ok)
    const { copy, restore } = yield* copyOf(live, options)
    yield* TestClock.adjust(999)
    yield* restore
    expect(yield* copy.state()).toMatchObject({ _tag: "Closed", recovering: true })
    yield* TestClock.adjust(1)
    expect(yield* copy.state()).toMatchObject({ _tag: "Closed", recovering: false })
  })
)
