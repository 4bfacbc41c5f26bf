import { expect, it } from "@effect/vitest"
import { Effect, Random } from "effect"
import { RateLimiter, RateLimiterLayer, Resilience } from "../../../src/index.ts"
import { SHARED_METERS, slotOf } from "../../../src/Layer/RateLimiter/rules.ts"
import { advance, listening, now, ok, outcome, peek, seeded, start, tally } from "../../support/index.ts"

const sharing = (name, options, body) =>
  it.effect(
    name,
    () =>
      listening(body).pipe(
        Effect.provide(RateLimiterLayer({ limit: 2, per: "1 min", maxKeys: 1, overflow: "share", ...options })),
        (test) => Random.withSeed(test, "overflow")
      ) as any
  )

const call = (key) => outcome(Resilience.rateLimit(ok, { key }))
const calls = (...keys) => Effect.forEach(keys, call)
const OVER = "RateLimitError:limit"

sharing("past maxKeys, a new key has a limit, and its refusal names it", {}, function* (events) {
  expect(yield* calls("first", "new", "new", "new", "other")).toEqual(["ok", "ok", "ok", OVER, "ok"])
  expect(events).toMatchObject([{ _tag: "Rejected", key: "new" }])
  expect(yield* (yield* RateLimiter).state({ key: "other" })).toMatchObject({ remaining: 1 })
})

sharing("nearly all newcomers get in after a flood of 20,000 keys", { limit: 5, maxKeys: 100 }, function* () {
  yield* Effect.forEach(Array(20_000).keys(), (index) => call(`made-up-${index}`), { discard: true })
  expect(tally(yield* Effect.forEach(Array(1000).keys(), (index) => call(`honest-${index}`))).ok).toBeGreaterThan(995)
})

sharing("a key that gets a meter of its own keeps what it has spent", {}, function* () {
  yield* calls("first", "new", "new")
  const limiter = yield* RateLimiter
  yield* limiter.reset({ key: "new" })
  expect(yield* outcome(limiter.pause("1s", { key: "new" }))).toBe("RateLimitError:too-many-keys")
  yield* limiter.reset({ key: "first" })
  expect(yield* call("new")).toBe(OVER)
  yield* limiter.reset({ key: "new" })
  expect(yield* call("new")).toBe("ok")
})

sharing("a key waits its turn in a shared meter", { limit: 1, maxWait: "1h" }, function* () {
  yield* calls("first", "new")
  const waiter = yield* start(call("new"))
  expect(yield* (yield* RateLimiter).state({ key: "new" })).toMatchObject({ queued: 1 })
  yield* advance(60_000)
  expect(peek(waiter)).toBe("ok")
})

for (const seed of [1, 2, 3]) {
  sharing(
    `no key passes its limit in any window, seed ${seed}`,
    { algorithm: "sliding-window", limit: 3, per: 1000, maxKeys: 4 },
    function* () {
      const [random, served] = [seeded(seed), new Map<number, Array<number>>()]
      for (let step = 0; step < 1500; step++) {
        const key = Math.floor(random() ** 2 * 12)
        if ((yield* call(String(key))) === "ok") served.set(key, [...(served.get(key) ?? []), yield* now])
        if (random() < 0.1) yield* advance(random.int(1, 900))
      }
      const spans = [...served.values()].flatMap((times) => times.slice(3).map((time, index) => time - times[index]!))
      expect([served.size, Math.min(...spans) >= 1000]).toEqual([12, true])
    }
  )
}

it("slots are spread evenly, and another seed parts the keys that shared one", () => {
  const keys = Array.from({ length: SHARED_METERS }, (_, index) => `user-${index}`)
  const slots = Map.groupBy(keys, (key) => slotOf(key, 1))
  expect(slots.size / SHARED_METERS).toBeCloseTo(1 - 1 / Math.E, 1)
  const stillTogether = [...slots.values()].filter(([a, b]) => b !== undefined && slotOf(a!, 2) === slotOf(b, 2))
  expect(stillTogether.length).toBeLessThan(5)
})
