import { inspect } from "node:util"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Random, Schedule } from "effect"
import { CircuitBreakerLayer, Resilience } from "../../src/index.ts"
import { resilientFetch } from "../../src/Http/client/fetch.ts"
import { advance, boom, caught, failing, now, peek, start, startMany, virtualTime } from "../support/index.ts"

const delays = (...each) => ({ type: "delays", delays: each }) as const
const brittle = { consecutiveFailures: 1, openFor: "1 min" } as const

describe("a rejection after a failed try", () => {
  it.each([
    ["circuitBreaker", brittle, "CircuitOpenError"],
    ["rateLimit", { limit: 1, per: "1 hour" }, "RateLimitError"]
  ])("of the %s has that try's error as its cause", async (stage, options, tag) => {
    const client = Resilience.toPromise({ retry: { backoff: delays(1, 1) }, [stage]: options })
    const error = await caught(client.execute(() => Promise.reject(boom)))
    expect(error._tag).toBe(tag)
    expect(error.cause).toBe(boom)
    expect(inspect(error)).toContain("boom")
    expect(JSON.parse(JSON.stringify(error))).not.toHaveProperty("cause")
    expect((await caught(client.execute(() => "unsent"))).cause).toBeUndefined()
  })

  it("has a bad result as its cause", async () => {
    const whenResult = ({ status }) => status === 503
    const client = Resilience.toPromise({ retry: { whenResult }, circuitBreaker: { ...brittle, whenResult } })
    expect((await caught(client.execute(() => ({ status: 503 })))).cause).toEqual({ status: 503 })
  })

  it("has only the status in the HTTP clients", async () => {
    const fetch = async () => new Response("secret", { status: 503, headers: { "x-token": "secret" } })
    const error = await caught(resilientFetch({ circuitBreaker: brittle }, { fetch })("http://localhost/secret"))
    expect(error.cause.code).toBe("status 503")
    expect(inspect(error, { depth: 9 })).not.toContain("secret")
  })

  it.effect("has it under Effect.retry, also after further rejections", () =>
    Effect.gen(function* () {
      const error = yield* Effect.flip(Effect.retry(Resilience.circuitBreaker(failing), Schedule.recurs(3)))
      expect([error._tag, error.cause]).toEqual(["CircuitOpenError", boom])
    }).pipe(Effect.provide(CircuitBreakerLayer(brittle)))
  )

  it.effect("builds no chain with the timeouts between rejections", () =>
    Effect.gen(function* () {
      const retry = { retries: 41, backoff: { type: "immediate" } } as const
      const policy = Resilience.standard({ retry, rateLimit: { limit: 1, per: 100 }, timeout: 10 })
      const call = yield* start(Effect.flip(policy(Effect.never)))
      for (let step = 0; step < 300; step++) yield* advance(10)
      const error: any = yield* Fiber.join(call)
      expect([error._tag, error.cause._tag, error.cause.cause]).toEqual(["RateLimitError", "TimeoutError", undefined])
    })
  )
})

describe("a backoff", () => {
  it.effect.each([
    [{ circuitBreaker: brittle }, "CircuitOpenError:open"],
    [{ rateLimit: { limit: 1, per: "1 hour" } }, "RateLimitError:limit"],
    [{ circuitBreaker: { ...brittle, openFor: "4s" } }, "pending"],
    [{ circuitBreaker: { ...brittle, mode: "observe" } }, "pending"],
    [{ rateLimit: { limit: 1, per: "1 hour", maxWait: "1 hour" } }, "pending"]
  ] as const)("is skipped only before a certain refusal: %j", ([spec, expected]) =>
    Effect.gen(function* () {
      let hooks = 0
      const retry = { backoff: delays(5000), beforeRetry: () => hooks++ }
      const call = yield* start(Resilience.standard({ ...spec, retry })(failing))
      yield* advance(0)
      expect([peek(call), hooks]).toEqual([expected, 0])
    })
  )

  const returns = (backoff, more = {}) =>
    Effect.gen(function* () {
      const policy = Resilience.standard({ retry: { backoff }, ...more })
      const answer = Effect.flatMap(now, (at) =>
        at === 0 ? Effect.fail({ retryAfterMs: 10_000 }) : Effect.succeed(at)
      )
      const calls = yield* startMany(100, () => policy(answer))
      yield* advance(60_000)
      return calls.map(peek) as Array<number>
    }).pipe(Random.withSeed("spread"))

  it.effect.each([[undefined], [Schedule.jittered(Schedule.spaced(10))]])(
    "with jitter spreads the callers who were asked to wait, and none comes early",
    ([backoff]) =>
      Effect.map(returns(backoff), (times) => {
        expect(Math.min(...times)).toBeGreaterThanOrEqual(10_000)
        expect(Math.max(...times)).toBeLessThanOrEqual(12_500)
        expect(new Set(times.map((at) => Math.floor(at / 100))).size).toBeGreaterThan(20)
      })
  )

  it.effect("without jitter waits exactly as asked", () =>
    Effect.map(returns({ type: "exponential", base: 10 }), (times) => expect(new Set(times)).toEqual(new Set([10_000])))
  )

  it.effect("spreads no caller past its deadline", () =>
    Effect.map(returns(undefined, { totalTimeout: 10_400 }), (times) =>
      expect(times.filter((at) => at >= 10_000 && at <= 10_200)).toHaveLength(100)
    )
  )
})

it("a timeout while retry's predicate is awaited has the try's error as its cause", async () => {
  const { advance, layer } = await virtualTime()
  const failure = new Error("certificate has expired")
  const client = Resilience.toPromise({ totalTimeout: 50, retry: { when: () => new Promise(() => {}) } }, { layer })
  const error = client.execute(() => Promise.reject(failure)).catch((each) => each)
  await advance(50)
  expect((await error).cause).toBe(failure)
})
