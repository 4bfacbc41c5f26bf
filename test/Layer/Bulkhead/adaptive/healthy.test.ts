/** An adaptive limit does no harm to a server that is not overloaded. */
import { describe, expect } from "@effect/vitest"
import { Effect, Random } from "effect"
import { Resilience } from "../../../../src/index.ts"
import { advance, after, now, peek, seeded, start, startMany, tally, times } from "../../../support/index.ts"
import { scenario } from "../../../support/scenario.ts"
import { resultsOf, servedShare, traffic } from "../../../support/traffic.ts"

const adaptive = (spec = {}): any =>
  Resilience.standard({ bulkhead: { concurrency: "adaptive" }, timeout: "10s", ...spec })
const tooMany = Effect.fail(Object.assign(new Error("429"), { retryAfterMs: 1000 }))

describe.each([1, 2, 3])("seed %i", (seed) => {
  /** Calls that take `millis`, give or take a fifth. */
  const server = () => {
    const random = seeded(seed + 100)
    return (millis) => Effect.suspend(() => after(Math.round(millis * (0.8 + 0.4 * random()))))
  }

  scenario("a step from 100 ms to 3 s loses nothing", function* () {
    const [policy, work] = [adaptive(), server()]
    const calls = yield* traffic({ perSecond: 50, seconds: 60, seed, drain: 30_000 }, (_, at) =>
      policy(work(at < 11_000 + 1300 * seed ? 100 : 3000))
    )
    expect(tally(resultsOf(calls))).toEqual({ ok: calls.length })
  })

  scenario("nor does one to twenty times the latency and the traffic", function* () {
    const [policy, work] = [adaptive({ timeout: "5s" }), server()]
    yield* traffic({ perSecond: 10, seconds: 10, seed, drain: 100 }, () => policy(work(100)))
    const calls = yield* traffic({ perSecond: 200, seconds: 25, seed, drain: 30_000 }, () => policy(work(2000)))
    expect(tally(resultsOf(calls))).toEqual({ ok: calls.length })
  })

  scenario("1,000 calls of 300 ms after a few of 10 ms are all served", function* () {
    const [policy, work] = [adaptive(), server()]
    yield* start(times(5, policy(work(10))))
    yield* advance(1500 * seed)
    const callers = yield* startMany(1000, () => Random.withSeed(policy(work(300)), seed))
    yield* advance(10_000)
    expect(tally(callers.map(peek))).toEqual({ ok: 1000 })
  })

  scenario("a lone sequential caller is never refused, whatever the server does", function* () {
    const [policy, random] = [adaptive({ timeout: "1s" }), seeded(seed)]
    const phases = [after(5), after(900), tooMany, Effect.never, after(5)]
    const runs = [...phases.map(() => random.pick(phases)), ...phases, ...phases.toReversed()].map((phase) =>
      times(random.int(1, 30), policy(phase))
    )
    const caller = yield* start(Random.withSeed(Effect.all(runs), seed))
    yield* advance("1 hour")
    expect(new Set(peek(caller).flat())).toEqual(new Set(["ok", "429", "TimeoutError"]))
  })

  // With slow calls, the probe that clears the others takes seconds, and some are shed meanwhile.
  for (const [share, millis, least = 0.99] of [
    [0.3, 100],
    [0.5, 100],
    [0.8, 100],
    [0.67, 30],
    [0.5, 600, 0.8]
  ]) {
    scenario(
      `beside a caller who sends ${share} of the calls and always gets 429, calls of ${millis} ms are served`,
      function* () {
        const [policy, work, random] = [adaptive(), server(), seeded(seed + 200)]
        const refused = new Set()
        const calls: any = yield* traffic({ perSecond: 100, seconds: 30, seed }, (index) =>
          policy(random() < share ? (refused.add(index), after(5, tooMany)) : work(millis))
        )
        expect(servedShare(calls.filter(({ index }) => !refused.has(index)))).toBeGreaterThanOrEqual(least)
      }
    )
  }

  scenario("a timeout on one step of a try is not taken for the whole try's", function* () {
    const [policy, work] = [adaptive({ timeout: false }), server()]
    const steps = Effect.andThen(Resilience.timeout(work(10), 50), work(500))
    const callers = yield* startMany(300, () => Random.withSeed(policy(steps), seed))
    const calls = yield* traffic({ perSecond: 50, seconds: 20, seed }, () => policy(steps))
    expect(tally([...callers.map(peek), ...resultsOf(calls)])).toEqual({ ok: 300 + calls.length })
  })
})

scenario("a cold burst of slow calls does not wait for the first answer", function* () {
  const policy = adaptive()
  const callers = yield* startMany(200, () => policy(Effect.tap(now, () => after(5000))))
  yield* advance(10_000)
  expect(Math.max(...callers.map(peek))).toBeLessThan(2500)
})

for (const at of [1500, 3000, 6000]) {
  scenario(`a burst of slow calls at ${at} ms, after 15 quick ones, is not shed for waiting on a probe`, function* () {
    const [policy, random] = [adaptive(), seeded(102)]
    const work = Effect.suspend(() => after(random.int(240, 360)))
    yield* start(times(15, policy(after(10))))
    yield* advance(at)
    const callers = yield* startMany(1000, () => Random.withSeed(policy(work), 1))
    yield* advance(30_000)
    expect(tally(callers.map(peek))).toEqual({ ok: 1000 })
  })
}
