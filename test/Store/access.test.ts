import { describe, expect, it } from "@effect/vitest"
import { Effect, Logger } from "effect"
import { Resilience, Store, StoreError } from "../../src/index.ts"
import { advance, failing, ok, outcome, tally, times } from "../support/index.ts"
import { basic, linkTo, newStore } from "./support.ts"

const policyOf = (spec): any => Resilience.standard({ name: "p", ...spec })

/** Runs `body` with a store, and a list of the warnings that are logged. */
const scenario = (name, body) =>
  it.effect(name, () => {
    const warnings: Array<string> = []
    const logger = Logger.make(({ logLevel, message }) => logLevel === "Warn" && warnings.push(String(message)))
    return Effect.provide(
      Effect.flatMap(newStore, (store) => Effect.gen(() => body(store, warnings))),
      Logger.layer([logger])
    )
  })

describe.each([
  ["a full store", (store) => store],
  ["a store without the optional operations", basic]
])("when %s fails, a limiter goes on", (_, kind) => {
  for (const algorithm of ["token-bucket", "fixed-window", "sliding-window"]) {
    scenario(`from what it last knew of a ${algorithm}`, function* (store) {
      const [other, own] = [0, 1].map(() => policyOf({ rateLimit: { algorithm, limit: 10, per: "1h", shared: true } }))
      const link = linkTo(kind(store))
      yield* link.use(Effect.andThen(times(6, other(ok)), own(ok)))
      link.isDown = true
      expect(tally(yield* link.use(times(10, own(ok))))).toEqual({ ok: 3, "RateLimitError:limit": 7 })
      yield* advance("1 hour")
      expect(tally(yield* link.use(times(11, own(ok))))).toEqual({ ok: 10, "RateLimitError:limit": 1 })
    })
  }

  scenario("with what is left of another process's pause", function* (store) {
    const [other, own] = [0, 1].map(() => policyOf({ rateLimit: { limit: 10, per: "1s", shared: true } }))
    const link = linkTo(kind(store))
    const call = link.use(outcome(own(ok)))
    yield* link.use(other.rateLimiter.pause("10s"))
    const results = [yield* call]
    link.isDown = true
    for (const millis of [4000, 5999, 1]) results.push(yield* Effect.andThen(advance(millis), call))
    expect(results).toEqual([...Array(3).fill("RateLimitError:paused"), "ok"])
  })
})

for (const [stage, options] of [
  ["rateLimit", { limit: 100, per: "1s" }],
  ["bulkhead", { concurrency: 1 }],
  ["lock", {}],
  ["cache", { ttl: 1 }]
] as const) {
  scenario(`a ${stage} warns once for each outage`, function* (store, warnings) {
    const [link, policy] = [linkTo(store), policyOf({ [stage]: { ...options, shared: true } })]
    const counts: Array<number> = []
    for (const [minutes, isDown] of [
      [0, false],
      [0, true],
      [9, true],
      [9, true],
      [1, false],
      [1, true],
      [1, false],
      [10, true]
    ] as const) {
      yield* advance(minutes * 60_000)
      link.isDown = isDown
      yield* link.use(times(3, policy(ok, { cacheKey: "k" })))
      yield* advance(0)
      counts.push(warnings.length)
    }
    expect(counts).toEqual([0, 1, 1, 1, 1, 1, 1, 2])
    expect(warnings[0]).toMatch(new RegExp(`${stage} of policy "p".*down`))
  })
}

for (const [outageMs, expected] of [
  [4000, { _tag: "Open", retryAfterMs: 6000 }],
  [11_000, { _tag: "Closed" }]
] as const) {
  scenario(`a trip for 10 s in an outage of ${outageMs} ms leaves the others ${expected._tag}`, function* (store) {
    const [own, other] = [0, 1].map(() =>
      policyOf({ circuitBreaker: { shared: true, consecutiveFailures: 1, openFor: "10s" } })
    )
    const link = linkTo(store)
    let tell
    link.store.watchCircuits = (name, listener) => store.watchCircuits(name, (tell = listener))
    const state = Effect.provideService(other.circuitBreaker.state(), Store, store)
    yield* link.use(own(ok))
    link.isDown = true
    tell(new StoreError({ reason: "unavailable", message: "down" }))
    yield* link.use(outcome(own(failing)))
    yield* advance(outageMs)
    expect(yield* state).toMatchObject({ _tag: "Closed" })
    link.isDown = false
    tell({ now: outageMs, circuits: [] })
    yield* advance(0)
    expect(yield* state).toMatchObject(expected)
  })
}
