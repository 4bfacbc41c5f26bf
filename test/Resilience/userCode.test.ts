import { describe, expect, it } from "@effect/vitest"
import { Effect, Logger, Schedule } from "effect"
import { Backoff, LockError, MemoryStoreLayer, Resilience, StoreError } from "../../src/index.ts"
import { advance, caught, failing, outcome } from "../support/index.ts"

describe.each<any>([
  ["Effect.fn", Effect.fn("named")],
  ["Effect.fnUntraced", Effect.fnUntraced]
])("in %s", (_, fn) => {
  const echo = function* (argument) {
    return yield* Effect.succeed(argument)
  }

  it.effect.each<any>(["an id", 7, { id: 1 }, { cacheKey: "k", cost: 99 }])("%j is not taken for options", (argument) =>
    Effect.gen(function* () {
      const policy = Resilience.standard({ cache: { ttl: "1h" }, rateLimit: { limit: 5, per: "1h" } })
      expect(yield* fn(echo, policy, Resilience.retry)(argument)).toBe(argument)
      expect([(yield* policy.rateLimiter.state()).remaining, (yield* policy.cache.state()).size]).toEqual([4, 0])
    })
  )
})

it("a direct call still has its options checked", () =>
  expect(() => (Resilience.standard({}) as any)(failing, "an id")).toThrow("Invalid option options"))

describe.each([false, true])("openFor as a function, shared: %s", (shared) => {
  const scenario = (name, openFor, body) =>
    it.effect(name, () => {
      const logged: Array<unknown> = []
      const whenResult = (result: any) => result.status >= 400
      const policy: any = Resilience.standard({
        circuitBreaker: { consecutiveFailures: 1, openFor, whenResult, shared }
      })
      const wait = Effect.map(policy.circuitBreaker.state(), (state: any) => state.retryAfterMs)
      return Effect.gen(() => body((call) => Effect.andThen(outcome(policy(call)), wait), logged)).pipe(
        Effect.provide([MemoryStoreLayer, Logger.layer([Logger.make(({ message }) => logged.push(message))])])
      ) as any
    })

  const byStatus = Backoff.fromFunction((trip, { status }: any) => trip * 1000 + status)

  scenario("is given the error or the result of each trip", byStatus, function* (tripBy, logged) {
    expect(yield* tripBy(Effect.fail({ status: 429 }))).toBe(1429)
    yield* advance(1429)
    expect([yield* tripBy(Effect.succeed({ status: 503 })), logged]).toEqual([2503, []])
  })

  scenario("is reported if it throws", byStatus, function* (tripBy, logged) {
    expect(yield* tripBy(Effect.fail(undefined))).toBe(5000)
    expect(String(logged)).toContain("openFor")
  })

  scenario("is not reported for ending", Schedule.recurs(0), function* (tripBy, logged) {
    expect([yield* tripBy(failing), logged]).toEqual([5000, []])
  })
})

it("our errors keep the messages of those inside them in JSON", async () => {
  const full = Object.assign(new RangeError("disk full"), { code: "ENOSPC" })
  const plain = { name: "RangeError", message: "disk full", code: "ENOSPC" }
  const client = Resilience.toPromise({ retry: { retries: 1, backoff: { type: "immediate" }, collectErrors: true } })
  const json = (error) => JSON.parse(JSON.stringify(error))
  expect(json(await caught(client.execute(() => Promise.reject(full))))).toMatchObject({
    _tag: "RetryError",
    attempts: 2,
    errors: [plain, plain],
    cause: plain
  })
  const cause = new StoreError({ reason: "failed", message: "no", cause: full })
  expect(json(new LockError({ policy: "p", reason: "store-failed", cause })).cause).toMatchObject({
    message: "no",
    cause: plain
  })
})
