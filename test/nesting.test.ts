import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, FiberHandle, FiberMap, FiberSet, Layer, Scope } from "effect"
import { resilientFetch } from "../src/Http/client/fetch.ts"
import { BulkheadLayer, CircuitBreakerLayer, MemoryStoreLayer, RateLimiterLayer, Resilience } from "../src/index.ts"
import {
  advance,
  after,
  boom,
  caught,
  failing,
  never,
  ok,
  outcome,
  peek,
  settle,
  start,
  startMany,
  tally,
  turn,
  virtualTime,
  watch
} from "./support/index.ts"

const exclusive = [false, true].flatMap((shared): Array<[string, any, string]> => [
  [`a lock, shared: ${shared}`, { lock: { shared } }, "LockError:held"],
  [`a bulkhead of one, shared: ${shared}`, { bulkhead: { concurrency: 1, queue: 9, shared } }, "BulkheadFullError:full"]
])

describe.each(exclusive)("%s", (_, spec, refusal) => {
  const scenario = (name, body) =>
    it.effect(
      name,
      () =>
        Effect.provide(
          Effect.gen(() => body(Resilience.standard(spec))),
          MemoryStoreLayer
        ) as any
    )

  const awaited = {
    directly: (inner) => inner,
    "under a timeout": (inner) => Resilience.timeout(inner, "1h"),
    "under Effect.timeout": (inner) => Effect.timeout(inner, "1 hour"),
    "in Effect.all": (inner) => Effect.all([after(0), inner], { concurrency: 2 }),
    "in a child fiber": (inner) => Effect.flatMap(Effect.forkChild(inner), Fiber.join),
    "in a detached fiber that is joined": (inner) => Effect.flatMap(Effect.forkDetach(inner), Fiber.join),
    "in a FiberSet, and joins": (inner) =>
      Effect.flatMap(FiberSet.make(), (set) => Effect.flatMap(FiberSet.run(set, inner), Fiber.join)),
    "in a shared run": (inner) => Resilience.standard({ singleFlight: true })(inner, { cacheKey: "k" })
  }
  for (const [how, nest] of Object.entries(awaited))
    scenario(`refuses at once a call that its holder makes ${how}`, function* (policy) {
      const call = yield* start(policy(nest(policy(ok))))
      yield* settle
      yield* settle
      expect([peek(call), yield* outcome(policy(ok))]).toEqual([refusal, "ok"])
    })

  const background = {
    forkDetach: Effect.forkDetach,
    forkScoped: Effect.forkScoped,
    forkIn: (job) => Effect.forkIn(job, Scope.makeUnsafe()),
    "Fiber.runIn": (job) => Effect.map(Effect.forkDetach(job), Fiber.runIn(Scope.makeUnsafe())),
    "a FiberSet": (job) => Effect.flatMap(FiberSet.make(), (set) => FiberSet.run(set, job)),
    "a FiberMap": (job) => Effect.flatMap(FiberMap.make(), (map) => FiberMap.run(map, "job", job)),
    "a FiberHandle": (job) => Effect.flatMap(FiberHandle.make(), (handle) => FiberHandle.run(handle, job))
  }
  for (const [how, fork] of Object.entries(background))
    scenario(`lets work from ${how} wait for its turn`, function* (policy) {
      const call = yield* start(policy(Effect.tap((fork as any)(policy(ok)), after(100))))
      yield* advance(100)
      yield* advance(100)
      expect(peek(peek(call))).toBe("ok")
    })

  for (const more of [{ totalTimeout: "1h" }, { hedge: { delay: "1h" } }, { singleFlight: true }])
    it.effect(`lets background work wait behind ${Object.keys(more).join()} too`, () =>
      Effect.gen(function* () {
        const policy: any = Resilience.standard({ ...spec, ...more })
        const call = yield* start(policy(Effect.tap(Effect.forkDetach(policy(ok, { cacheKey: "k" })), after(100))))
        yield* advance(100)
        yield* advance(100)
        expect(peek(peek(call))).toBe("ok")
      }).pipe(Effect.provide(MemoryStoreLayer))
    )

  it("refuses an item of a batch that is given the holder's signal", async () => {
    const client = Resilience.toPromise(spec, { layer: MemoryStoreLayer })
    const error = await caught(client.execute(({ signal }) => client.map([1], () => 1, { call: () => ({ signal }) })))
    expect(`${error._tag}:${error.reason}`).toBe(refusal)
  })

  scenario("lets its holder use another key", function* (policy) {
    expect(yield* policy(policy(ok, { key: "b" }), { key: "a" })).toBe("ok")
  })

  it("refuses a client call that is given the holder's signal, and says why", async () => {
    const client = Resilience.toPromise(spec, { layer: MemoryStoreLayer })
    const between = Resilience.toPromise({})
    const error = await caught(
      client.execute(({ signal }) =>
        between.map([1], (_, next) => client.execute(() => 1, { signal: next.signal }), { signal })
      )
    )
    expect([`${error._tag}:${error.reason}`, error.message]).toEqual([refusal, expect.stringContaining("deadlock")])
  })

  it("serves a call that is given the signal of a try that has ended", async () => {
    const client = Resilience.toPromise(spec, { layer: MemoryStoreLayer })
    const signal = await client.execute((context) => context.signal)
    expect(await Promise.all([client.execute(turn), client.execute(() => 1, { signal })])).toEqual([undefined, 1])
  })
})

describe("a bulkhead of several", () => {
  it.effect("serves nested calls first, and refuses only the one that would leave every holder waiting", () =>
    Effect.gen(function* () {
      const policy = Resilience.standard({ bulkhead: { concurrency: 2, queue: 9 } })
      const calls = yield* startMany(3, (index) => policy(index < 2 ? after(10, policy(after(10))) : after(10)))
      for (let step = 0; step < 4; step++) yield* advance(10)
      expect(calls.map(peek)).toEqual(["ok", "BulkheadFullError:full", "ok"])
      expect(yield* policy.bulkhead.state()).toMatchObject({ running: 0, queued: 0 })
    })
  )

  it.effect("lets one holder's many inner calls share the other permit", () =>
    Effect.gen(function* () {
      const policy = Resilience.standard({ bulkhead: { concurrency: 2, queue: 9 } })
      const call = yield* start(policy(Effect.forEach([1, 2, 3], () => policy(after(10)), { concurrency: 3 })))
      for (let step = 0; step < 3; step++) yield* advance(10)
      expect(peek(call)).toEqual(["ok", "ok", "ok"])
    })
  )

  it.effect("sees a deadlock that a lower limit brings about", () =>
    Effect.gen(function* () {
      const policy = Resilience.standard({ bulkhead: { concurrency: 2, queue: 9 } })
      yield* start(policy(after(10)))
      const call = yield* start(policy(policy(ok)))
      yield* settle
      yield* policy.bulkhead.reconfigure({ concurrency: 1 })
      yield* advance(10)
      expect(peek(call)).toBe("BulkheadFullError:full")
    })
  )
})

it.each<any>([{ singleFlight: true }, { cache: { ttl: "1h" } }])(
  "a run that asks for its own key goes on: %j",
  async (spec) => {
    const client = Resilience.toPromise(spec)
    const inner = (signal) => client.execute(() => "inner", { cacheKey: "k", signal })
    expect(await client.execute(async ({ signal }) => `${await inner(signal)} in outer`, { cacheKey: "k" })).toBe(
      "inner in outer"
    )
  }
)

describe.each([false, true])("a probe that calls its own circuit, shared: %s", (shared) => {
  const recovering = async (more = {}) => {
    const time = await virtualTime()
    const client = Resilience.toPromise(
      { circuitBreaker: { consecutiveFailures: 1, openFor: 100, shared, ...more } },
      { layer: Layer.provideMerge(MemoryStoreLayer, time.layer) }
    )
    await client.circuitBreaker.open()
    await time.advance(100)
    return { client, time, state: async () => (await client.circuitBreaker.state())._tag }
  }

  it("closes it, though no signal is passed on and the inner error would be hidden", async () => {
    const { client, state } = await recovering()
    const get = client.wrap(async () => 1)
    const getAll = client.wrap(async () => {
      await turn()
      return Promise.all([get(), get()]).catch(() => Promise.reject(new Error("hidden")))
    })
    expect([await getAll(), await state()]).toEqual([[1, 1], "Closed"])
  })

  it("lets no other call in with it", async () => {
    const { client } = await recovering()
    const [, other] = [watch(client.execute(never)), caught(client.execute(() => 1))]
    expect((await other).reason).toBe("half-open")
    await client.dispose()
  })

  it("reopens it if the inner call fails", async () => {
    const { client, state } = await recovering()
    expect(await caught(client.execute(() => client.execute(() => Promise.reject(boom))))).toBe(boom)
    expect(await state()).toBe("Open")
  })

  it("closes it from a health check", async () => {
    let self
    const { client, state } = await recovering({ healthCheck: () => self.execute(async () => true) })
    self = client
    expect([await client.execute(() => 1), await state()]).toEqual([1, "Closed"])
  })

  it("closes it within a few calls where the nesting cannot be seen", async () => {
    const { client, state } = await recovering()
    // An Effect that calls the client is not followed by AsyncLocalStorage, as nothing is in a browser.
    const nested = (depth) =>
      client.run(
        depth === 0
          ? ok
          : Effect.tryPromise({ try: () => nested(depth - 1), catch: (cause) => new Error("inner", { cause }) })
      )
    const results: Array<string> = []
    for (let call = 0; call < 3; call++) results.push(await nested(2).catch(() => "refused"))
    expect([results.at(-1), await state()]).toEqual(["ok", "Closed"])
  })
})

it.effect("a probe that calls its own circuit in Effect closes it", () =>
  Effect.gen(function* () {
    const policy = Resilience.standard({ circuitBreaker: { consecutiveFailures: 1, openFor: 100 } })
    yield* outcome(policy(failing))
    yield* advance(100)
    expect([yield* policy(policy(ok)), (yield* policy.circuitBreaker.state())._tag]).toEqual(["ok", "Closed"])
  })
)

describe("a client call that is given a try's signal", () => {
  it("has that try's deadline, and its own count of attempts", async () => {
    const time = await virtualTime()
    const outer = Resilience.toPromise(
      { timeout: 100, retry: { backoff: { type: "immediate" } } },
      { layer: time.layer }
    )
    const inner = Resilience.toPromise({ retry: { backoff: { type: "constant", delay: 200 } } }, { layer: time.layer })
    const seen: Array<unknown> = []
    const call = outer.execute(({ signal }) =>
      inner.execute(({ attempt, timeLeftMs }) => (seen.push([attempt, timeLeftMs]), Promise.reject(boom)), { signal })
    )
    expect([await caught(call), seen]).toEqual([boom, Array.from({ length: 4 }, () => [1, 100])])
  })
})

describe("a timeout that arrives as a signal", () => {
  const timeoutOf = () => new DOMException("late", "TimeoutError")
  const setUp = async () => {
    const time = await virtualTime()
    const client = Resilience.toPromise({ circuitBreaker: { consecutiveFailures: 9 } }, { layer: time.layer })
    return { time, client, timeouts: async () => (await client.circuitBreaker.state()).timeouts }
  }

  it.each<any>([
    [timeoutOf(), 1],
    [new Error("the user left"), 0]
  ])("is counted by its reason: %s", async (reason, expected) => {
    const { client, time, timeouts } = await setUp()
    const caller = new AbortController()
    const call = caught(client.execute(never, { signal: caller.signal }))
    await time.advance(100)
    caller.abort(reason)
    expect([await call, await timeouts()]).toEqual([reason, expected])
  })

  it("is not counted against a call that had less than half of it", async () => {
    const { client, time, timeouts } = await setUp()
    const caller = new AbortController()
    await client.execute(() => 1, { signal: caller.signal })
    await time.advance(60)
    const call = caught(client.execute(never, { signal: caller.signal }))
    await time.advance(40)
    caller.abort(timeoutOf())
    await call
    expect(await timeouts()).toBe(0)
  })

  it.each([
    [40, 1],
    [60, 0]
  ])("from an enclosing client, %i ms into its 100, counts %i", async (late, expected) => {
    const { client, time, timeouts } = await setUp()
    const call = caught(
      Resilience.toPromise({ timeout: 100 }, { layer: time.layer }).execute(async ({ signal }) => {
        await time.sleep(late)
        return client.execute(never, { signal })
      })
    )
    await time.advance(late)
    await time.advance(100 - late)
    await call
    expect(await timeouts()).toBe(expected)
  })

  it("trips the breaker of a fetch", async () => {
    const fetch = resilientFetch({ circuitBreaker: { consecutiveFailures: 1 } }, { fetch: never as any })
    await caught(fetch("http://127.0.0.1/", { signal: AbortSignal.timeout(50) }))
    expect((await caught(fetch("http://127.0.0.1/"))).name).toBe("CircuitOpenError")
  })
})

describe("a call that is queued when its circuit opens", () => {
  const breaker = { consecutiveFailures: 2, openFor: "1h" }
  const queues = [false, true].flatMap((shared) => [
    { bulkhead: { concurrency: 1, queue: 99, shared } },
    { rateLimit: { limit: 1, per: 20, maxWait: "1h", shared } }
  ])
  const burst = function* (protect) {
    let sent = 0
    const calls = yield* startMany(10, () => protect(Effect.suspend(() => (sent++, after(10, failing)))))
    for (let step = 0; step < 30; step++) yield* advance(10)
    return [sent, tally(calls.map(peek))]
  }
  const stopped = [2, { boom: 2, "CircuitOpenError:open": 8 }]

  it.effect.each<any>(queues)("is not sent: %j", (queue) =>
    Effect.gen(function* () {
      const policy: any = Resilience.standard({ circuitBreaker: breaker, ...queue })
      expect(yield* burst(policy)).toEqual(stopped)
      if (queue.rateLimit) expect((yield* policy.rateLimiter.check()).allowed).toBe(true)
    }).pipe(Effect.provide(MemoryStoreLayer))
  )

  it.effect("is not sent through combinators, and the code between sees no foreign error", () =>
    Effect.gen(function* () {
      const seen = new Set()
      const protect = (call) =>
        call.pipe(
          Resilience.bulkhead(),
          Resilience.rateLimit(),
          Effect.tapError((error) => Effect.sync(() => seen.add(error))),
          Resilience.timeout("1h"),
          Resilience.circuitBreaker()
        )
      expect([yield* burst(protect), [...seen]]).toEqual([stopped, [boom]])
    }).pipe(
      Effect.provide([
        CircuitBreakerLayer(breaker),
        BulkheadLayer({ concurrency: 1, queue: 99 }),
        RateLimiterLayer({ limit: 99, per: "1s" })
      ])
    )
  )

  it.effect("is not sent after waiting for a lock", () =>
    Effect.gen(function* () {
      const [outer, inner] = [Resilience.standard({ circuitBreaker: breaker }), Resilience.standard({ lock: true })]
      expect(yield* burst((call) => outer(inner(call)))).toEqual(stopped)
    })
  )

  it("is not sent from the queue of a nested client", async () => {
    const outer = Resilience.toPromise({ circuitBreaker: breaker })
    const inner = Resilience.toPromise({ bulkhead: { concurrency: 1, queue: 99 } })
    const fail = () => turn().then(() => Promise.reject(boom))
    const calls = Array.from({ length: 5 }, () =>
      caught(outer.execute(({ signal }) => inner.execute(fail, { signal })))
    )
    expect(tally((await Promise.all(calls)).map(({ name }) => name))).toEqual({ Error: 2, CircuitOpenError: 3 })
  })

  it.effect("is sent in observe mode", () =>
    Effect.gen(function* () {
      const policy = Resilience.standard({ circuitBreaker: { ...breaker, mode: "observe" }, ...queues[0] })
      expect(yield* burst(policy)).toEqual([10, { boom: 10 }])
    })
  )

  it.effect("is sent if the circuit has closed again", () =>
    Effect.gen(function* () {
      const policy: any = Resilience.standard({ circuitBreaker: breaker, ...queues[0] })
      const calls = yield* startMany(2, () => policy(after(10)))
      yield* policy.circuitBreaker.open()
      yield* policy.circuitBreaker.reset()
      yield* advance(10)
      yield* advance(10)
      expect(calls.map(peek)).toEqual(["ok", "ok"])
    })
  )

  it.effect("does not take down a hedged try that is running, nor cleanup", () =>
    Effect.gen(function* () {
      const outer = Resilience.standard({ circuitBreaker: breaker })
      const inner = Resilience.standard({ hedge: { delay: 1 }, rateLimit: { limit: 1, per: 20, maxWait: "1h" } })
      const paced = Resilience.standard({ rateLimit: { limit: 1, per: "100ms", maxWait: "1h" } })
      let cleaned = false
      const cleanup = Effect.orDie(paced(Effect.sync(() => (cleaned = true))))
      yield* paced(ok)
      const call = yield* start(outer(Effect.ensuring(inner(after(50)), cleanup)))
      yield* advance(5)
      yield* outer.circuitBreaker.open()
      for (let step = 0; step < 10; step++) yield* advance(10)
      expect([peek(call), cleaned]).toEqual(["ok", true])
    })
  )
})
