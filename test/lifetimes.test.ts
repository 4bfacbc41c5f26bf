import { describe, expect, it } from "@effect/vitest"
import { Clock, Duration, Effect, Exit, Fiber, Scope } from "effect"
import { resilientFetch } from "../src/Http/client/fetch.ts"
import { Resilience } from "../src/index.ts"
import { advance, after, boom, caught, failing, never, ok, outcome, peek, start } from "./support/index.ts"

const flaky = (failures) => {
  let tries = 0
  return Effect.suspend(() => (++tries > failures ? ok : failing))
}

/** Each makes a job that needs to wait 100 ms or more, in one kind of wait. */
const jobs = {
  retry: () => Resilience.retry(flaky(2), { backoff: { type: "constant", delay: 100 } }),
  hedge: () =>
    Resilience.hedge(
      Effect.flatMap(Resilience.attempt, (attempt) => (attempt === 1 ? Effect.never : ok)),
      { delay: 100 }
    ),
  waitFor: () =>
    Resilience.waitFor(
      Effect.orElseSucceed(flaky(2), () => ""),
      { timeout: "1h" }
    ),
  ...Object.fromEntries(
    Object.entries({
      bulkhead: { concurrency: 1, queue: 1 },
      rateLimit: { limit: 1, per: 100, maxWait: "1h" },
      lock: true
    }).map(([stage, options]) => [
      stage,
      () => {
        const policy = Resilience.standard({ [stage]: options })
        return Effect.map(Effect.all([policy(after(100)), policy(ok)], { concurrency: 2 }), ([, second]) => second)
      }
    ])
  )
}

describe.each(Object.entries<any>(jobs))("a deadline and %s", (_, job) => {
  it.effect("does not govern a worker that the timeout left behind", () =>
    Effect.gen(function* () {
      const worker = yield* Resilience.timeout(Effect.forkDetach(after(500, job())), 50)
      yield* advance(1000)
      expect(peek(worker)).toBe("ok")
    })
  )

  it.effect("does not govern a finalizer of a scope outside the timeout", () =>
    Effect.gen(function* () {
      let result
      const release = () => Effect.map(outcome(job()), (value) => (result = value))
      yield* start(
        Effect.scoped(Effect.andThen(Resilience.timeout(Effect.acquireRelease(ok, release), 50), after(500)))
      )
      yield* advance(1000)
      expect(result).toBe("ok")
    })
  )

  it.effect("does not govern the cleanup after it has fired", () =>
    Effect.gen(function* () {
      let result
      const cleanup = Effect.map(outcome(job()), (value) => (result = value))
      const call = yield* start(Resilience.timeout(Effect.ensuring(Effect.never, cleanup), 50))
      yield* advance(1000)
      expect([result, peek(call)]).toEqual(["ok", "TimeoutError"])
    })
  )
})

describe("a deadline", () => {
  const left = Effect.map(Resilience.timeLeft, Duration.toMillis)

  it.effect("gives way to the one outside it when it ends", () =>
    Effect.gen(function* () {
      const call = yield* start(
        Resilience.timeout(Effect.forkDetach(Effect.all([left, after(20, left)]), { startImmediately: true }), 50).pipe(
          Effect.flatMap(Fiber.join),
          Resilience.timeout(1000)
        )
      )
      yield* advance(20)
      expect(peek(call)).toEqual([50, 980])
    })
  )

  it.effect("still ends a retry that cannot be interrupted", () =>
    Effect.gen(function* () {
      const endless = Resilience.retry(after(40, failing), { retries: Infinity, backoff: { type: "immediate" } })
      const call = yield* start(Resilience.timeout(Effect.uninterruptible(endless), 50))
      yield* advance(50)
      yield* advance(50)
      expect(peek(call)).not.toBe("pending")
    })
  )

  it.effect("that fired long ago is not why a worker is interrupted later", () =>
    Effect.gen(function* () {
      const policy = Resilience.standard({ circuitBreaker: { consecutiveFailures: 1 } })
      let worker
      const forking = Effect.flatMap(
        Effect.forkDetach(policy(Effect.never)),
        (fiber) => ((worker = fiber), Effect.never)
      )
      yield* start(Resilience.timeout(forking, 50))
      yield* advance(1000)
      yield* Fiber.interrupt(worker)
      expect((yield* policy.circuitBreaker.state())._tag).toBe("Closed")
    })
  )

  it("runs down for a function that ignores its signal", async () => {
    let context
    await caught(Resilience.toPromise({ timeout: 5 }).execute((given) => ((context = given), never())))
    expect(context.timeLeftMs).toBe(0)
  })
})

describe("a timeout's cause", () => {
  const immediate = { backoff: { type: "immediate" } } as const
  const thenHangs = (first) => Effect.flatMap(Resilience.attempt, (attempt) => (attempt === 1 ? first : Effect.never))

  it.effect.each<any>([
    ["a total timeout over retries", { totalTimeout: 100, retry: immediate }],
    ["a total timeout over hedges", { totalTimeout: 100, hedge: { delay: "1h" } }],
    ["the timeout of a later try", { timeout: 100, retry: immediate }]
  ])("is the last error under %s", ([, spec]) =>
    Effect.gen(function* () {
      const call = yield* start(Effect.flip(Resilience.standard(spec)(thenHangs(failing))))
      for (let step = 0; step < 5; step++) yield* advance(100)
      expect(peek(call).name).toBe("TimeoutError")
      expect(peek(call).cause).toBe(boom)
    })
  )

  it.effect("is not the error of a retry that went on to succeed", () =>
    Effect.gen(function* () {
      const recovered = Resilience.retry(flaky(2), { backoff: { type: "constant", delay: 1 } })
      const call = yield* start(Effect.flip(Resilience.timeout(Effect.andThen(recovered, Effect.never), 100)))
      yield* advance(100)
      expect([peek(call).name, peek(call).cause]).toEqual(["TimeoutError", undefined])
    })
  )

  it("shows a transport's error to the caller, and not to listeners", async () => {
    const refused = Object.assign(new Error("connect to /SECRET"), { code: "ECONNREFUSED" })
    const events: Array<any> = []
    let tries = 0
    const fetch = resilientFetch(
      { totalTimeout: 50, retry: immediate },
      {
        fetch: () => (++tries === 1 ? Promise.reject(refused) : (never() as any)),
        onEvent: (event) => events.push(event)
      }
    )
    expect((await caught(fetch("http://127.0.0.1/"))).cause).toBe(refused)
    expect(events.at(-1).error.cause.message).toBe("The request failed (ECONNREFUSED)")
  })
})

describe.each<any>([
  ["single flight", { singleFlight: true }],
  ["cache", { cache: { ttl: 1, staleWhileRevalidate: "1h" } }]
])("the shared run of a %s", (_, spec) => {
  const setUp = () => {
    const connections: Array<{ open: boolean }> = []
    const connect = Effect.acquireRelease(
      Effect.sync(() => connections[connections.push({ open: true }) - 1]!),
      (connection) => Effect.sync(() => (connection.open = false))
    )
    const policy = Resilience.standard(spec)
    const query = Effect.flatMap(connect, (connection) =>
      after(
        100,
        Effect.sync(() => connection.open)
      )
    )
    return { connections, query: policy(query, { cacheKey: "k" }), plain: policy(ok, { cacheKey: "k" }) }
  }

  it.effect("keeps its resources when its first caller leaves, until the last caller's scope closes", () =>
    Effect.gen(function* () {
      const { connections, query } = setUp()
      const first = yield* start(Effect.scoped(query))
      const second = yield* start(Effect.scoped(query))
      const third = yield* start(Effect.scoped(Effect.tap(query, after(100))))
      yield* Fiber.interrupt(first)
      yield* advance(100)
      expect([peek(second), connections]).toEqual([true, [{ open: true }]])
      yield* advance(100)
      expect([peek(third), connections]).toEqual([true, [{ open: false }]])
    })
  )

  it.effect("releases them when all callers leave", () =>
    Effect.gen(function* () {
      const { connections, query } = setUp()
      yield* Fiber.interrupt(yield* start(query))
      expect(connections).toEqual([{ open: false }])
    })
  )

  it.effect("leaves nothing in the caller's scope if it acquired nothing", () =>
    Effect.gen(function* () {
      const scope = Scope.makeUnsafe()
      yield* Scope.provide(setUp().plain, scope)
      expect(scope.state._tag).toBe("Empty")
      yield* Scope.close(scope, Exit.void)
    })
  )

  if (spec.cache)
    it.effect("has a scope of its own as a background refresh", () =>
      Effect.gen(function* () {
        const { connections, plain, query } = setUp()
        yield* plain
        yield* advance(2)
        expect(yield* Effect.scoped(query)).toBe("ok")
        yield* advance(100)
        expect([yield* plain, connections]).toEqual([true, [{ open: false }]])
      })
    )
})

it.effect.each<any>([
  ["the machine slept", { wall: 3_600_000, monotonic: 0 }],
  ["the wall clock was set back", { wall: -3_600_000, monotonic: 60_000 }]
])("a cache entry is stale after %s", ([, passed]) =>
  Effect.gen(function* () {
    const policy = Resilience.standard({ cache: { ttl: "1 min" } })
    const at = (wall, monotonic, value) =>
      Effect.provideService(policy(Effect.succeed(value), { cacheKey: "k" }), Clock.Clock, {
        currentTimeMillisUnsafe: () => 1e12 + wall,
        monotonicTimeNanosUnsafe: () => BigInt(monotonic * 1e6)
      } as any)
    yield* at(0, 0, "old")
    expect([yield* at(59_999, 59_999, "early"), yield* at(passed.wall, passed.monotonic, "new")]).toEqual([
      "old",
      "new"
    ])
  })
)

it("a lock in one process has one holder, however long that stalls", async () => {
  const client = Resilience.toPromise({ lock: { ttl: 20 } })
  const log: Array<string> = []
  const job = (name) =>
    client.execute(async () => {
      log.push(`${name} in`)
      await Promise.resolve()
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 50)
      await new Promise((resolve) => setTimeout(resolve, 20))
      log.push(`${name} out`)
    })
  await Promise.all([job("a"), job("b")])
  expect(log).toEqual(["a in", "a out", "b in", "b out"])
})
