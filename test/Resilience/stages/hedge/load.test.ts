/** A quantile hedge must not feed on its own delay, nor load a busy server. */
import { describe, expect } from "@effect/vitest"
import { Effect } from "effect"
import { Resilience } from "../../../../src/index.ts"
import { advance, after, now, peek, seeded, start, tags } from "../../../support/index.ts"
import { scenario } from "../../../support/scenario.ts"

const byAttempt = (...effects) => Effect.flatMap(Resilience.attempt, (n) => effects[n - 1])
const hedging = (): any => Resilience.standard({ hedge: { delay: "p95", initialDelay: 200, budget: false } })

/** Makes `count` calls, one after another. */
const repeat = Effect.fnUntraced(function* (count, call) {
  const caller = yield* start(Effect.forEach(Array(count).keys(), call, { discard: true }))
  yield* advance(count * 10_000)
  expect(peek(caller)).toBeUndefined()
})

/** How long a first try that hangs goes without a hedge. */
const delayOf = Effect.fnUntraced(function* (policy) {
  const begin = yield* now
  const caller = yield* start(
    policy(
      byAttempt(
        Effect.never,
        Effect.tap(now, () => after(100))
      )
    )
  )
  yield* advance(10_000)
  return peek(caller) === "pending" ? Infinity : peek(caller) - begin
})

/** Has seen 500 calls of 100 ms. */
const warmed = Effect.fnUntraced(function* () {
  const policy = hedging()
  yield* repeat(500, () => policy(after(100)))
  return policy
})

describe.each([1, 2, 3])("seed %i", (seed) => {
  scenario("the delay does not creep up when a tenth of first tries hang", function* () {
    const [policy, random] = [hedging(), seeded(seed)]
    const answer = Effect.suspend(() => after(random.int(50, 100)))
    const delays: Array<number> = []
    for (let round = 0; round < 4; round++) {
      yield* repeat(500, () => policy(byAttempt(random() < 0.1 ? Effect.never : answer, answer)))
      delays.push(yield* delayOf(policy))
    }
    expect(Math.min(...delays)).toBeGreaterThan(90)
    expect(Math.max(...delays)).toBeLessThan(115)
  })
})

scenario("hedges pause while all answers are late, and go on once they are not", function* (events) {
  const policy = yield* warmed()
  events.length = 0
  yield* repeat(15, () => policy(after(350)))
  expect(tags(events, /HedgeStarted/)).toHaveLength(2)
  yield* repeat(15, () => policy(after(100)))
  expect(yield* delayOf(policy)).toBeLessThan(115)
})

scenario("hedges wait twice as long while most lose, until most win again", function* () {
  const policy = yield* warmed()
  const usual = yield* delayOf(policy)
  yield* repeat(600, (index) => policy(after(index % 30 === 0 ? 150 : 100)))
  expect(yield* delayOf(policy)).toBeCloseTo(2 * usual)
  yield* repeat(5, () => policy(byAttempt(Effect.never, after(100))))
  expect(yield* delayOf(policy)).toBeCloseTo(usual)
})

scenario("a fixed delay neither pauses nor doubles", function* (events) {
  const policy: any = Resilience.standard({ hedge: { delay: 100, budget: false } })
  yield* repeat(50, () => policy(after(500)))
  expect([tags(events, /HedgeStarted/).length, yield* delayOf(policy)]).toEqual([50, 100])
})

scenario("a pause leaves a lone call that hangs without a hedge for only four delays", function* () {
  const policy = yield* warmed()
  yield* repeat(2, () => policy(after(110)))
  expect(yield* delayOf(policy)).toBeCloseTo(400, -2)
})
