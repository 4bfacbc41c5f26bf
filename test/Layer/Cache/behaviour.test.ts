import { describe, expect } from "@effect/vitest"
import { Effect } from "effect"
import { RateLimiter, Resilience } from "../../../src/index.ts"
import { advance, after, failing, now, ok, outcome, peek, start } from "../../support/index.ts"
import { scenarioWith } from "../../support/scenario.ts"
import { cacheLayer, places } from "./support.ts"

const call = (effect, options = {}) => Resilience.cache(effect, { key: "k", ...options })

/** A test with a cache whose ttl is 1 s. */
const scenario = scenarioWith(cacheLayer)

describe.each(places)("a stale result in %s", (_, place) => {
  // staleIfError is longer, so that the entry is still there to be served by mistake.
  for (const [name, millis, result] of [
    ["is served until staleWhileRevalidate ends", 1499, 0],
    ["is not served once it has", 1500, 1500]
  ] as const) {
    scenario(name, { ...place(), staleWhileRevalidate: 500, staleIfError: "1h" }, function* () {
      yield* call(now)
      yield* advance(millis)
      expect(yield* call(now)).toBe(result)
    })
  }

  for (const [name, startsAt, failsAfter, result] of [
    ["covers a call that fails before staleIfError ends", 1400, 99, "ok"],
    ["does not cover one that starts after", 1500, 1, "boom"],
    ["does not cover one during which it ends", 1400, 100, "boom"]
  ] as const) {
    scenario(name, { ...place(), staleIfError: 500 }, function* () {
      yield* call(ok)
      yield* advance(startsAt)
      const fiber = yield* start(call(after(failsAfter, failing)))
      yield* advance(failsAfter)
      expect(peek(fiber)).toBe(result)
    })
  }
})

scenario("our own rejection is not kept, even if when chooses it", {}, function* () {
  const limiter = yield* RateLimiter.make({ limit: 1, per: 100 })
  const limited = outcome(call(limiter.protect(ok), { when: () => true }))
  yield* limiter.protect(ok)
  expect(yield* limited).toBe("RateLimitError:limit")
  yield* advance(100)
  expect(yield* limited).toBe("ok")
})

scenario("an error that is kept is an answer, which no stale result covers", { staleIfError: "1h" }, function* () {
  yield* call(ok)
  yield* advance(1000)
  expect(yield* outcome(call(failing, { when: () => true }))).toBe("boom")
})

scenario(
  "no refresh starts while maxKeys runs are under way",
  { staleWhileRevalidate: "1h", maxKeys: 1 },
  function* () {
    const refreshed: Array<string> = []
    for (const key of ["a", "b"]) yield* call(ok, { key })
    yield* advance(1000)
    for (const key of ["a", "b"]) {
      const hanging = Effect.suspend(() => (refreshed.push(key), Effect.never))
      expect(yield* call(hanging, { key })).toBe("ok")
    }
    yield* advance(1)
    expect(refreshed).toEqual(["a"])
  }
)
