import { expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer, Scheduler, Stream } from "effect"
import { TestClock } from "effect/testing"
import { MemoryStoreLayer, Resilience } from "../src/index.ts"
import { advance, after, failing, nameOf, ok, outcome, pendingSleeps, start } from "./support/index.ts"

/** Interrupts the first fiber that runs under it, at the `step`th operation of that fiber or of any that it starts. */
const interrupter = (inner: Scheduler.Scheduler, step: number) => {
  const probe = { victim: undefined as Fiber.Fiber<unknown, unknown> | undefined, fired: false }
  let steps = 0
  const scheduler: Scheduler.Scheduler = {
    executionMode: inner.executionMode,
    makeDispatcher: () => inner.makeDispatcher(),
    shouldYield: (fiber) => {
      probe.victim ??= fiber
      if (steps++ !== step) return false
      probe.fired = true
      // It lands while the fiber is parked between two operations, as after a real yield.
      fiber.currentDispatcher.scheduleTask(() => probe.victim!.interruptUnsafe(), 0)
      return true
    }
  }
  return { probe, scheduler }
}

const halfOpen = (policy) => Effect.andThen(outcome(policy(failing)), advance(100))
const occupied = (policy) => start(policy(after(20), { cacheKey: "other" }))
const breaker = { consecutiveFailures: 1, openFor: 100, probeTimeout: "1h" }
const limit = { limit: 1, per: 100, maxWait: "1h" }

const stages = (shared): Record<string, [object, ((policy) => any)?]> => ({
  "free bulkhead": [{ bulkhead: { concurrency: 1, shared } }],
  "queued bulkhead": [{ bulkhead: { concurrency: 1, queue: 1, maxWait: "1h", shared } }, occupied],
  probe: [{ circuitBreaker: { ...breaker, shared } }, halfOpen],
  "health check": [{ circuitBreaker: { ...breaker, healthCheck: after(5), shared } }, halfOpen],
  "queued limiter": [{ rateLimit: { ...limit, shared } }, occupied],
  "limiter of failures": [{ rateLimit: { limit: 1, per: "100 days", count: "failures", shared } }],
  "queued lock": [{ lock: { ttl: "1h", shared } }, occupied],
  cache: [{ cache: { ttl: 1, staleIfError: 5, shared } }],
  "stale cache": [
    { cache: { ttl: 1, staleWhileRevalidate: 50, shared } },
    (policy) => Effect.andThen(policy(ok, { cacheKey: "k" }), advance(2))
  ]
})

const cases = {
  ...stages(false),
  ...Object.fromEntries(Object.entries(stages(true)).map(([name, entry]) => [`shared ${name}`, entry])),
  "adaptive bulkhead": [{ bulkhead: { concurrency: "adaptive", maxConcurrency: 1 } }, occupied],
  timeout: [{ timeout: "1h" }],
  "single flight": [{ singleFlight: true }],
  hedge: [{ hedge: { delay: 3, hedges: 2 }, bulkhead: { concurrency: 3 } }],
  retry: [{ retry: { whenResult: () => true, retries: 1, backoff: { type: "constant", delay: 5 } } }],
  everything: [
    {
      fallback: () => "fallback",
      cache: { ttl: 1 },
      lock: true,
      totalTimeout: "2h",
      retry: true,
      hedge: { delay: 3 },
      throttle: true,
      circuitBreaker: true,
      bulkhead: { concurrency: 1, queue: 2 },
      rateLimit: { ...limit, limit: 50 },
      timeout: "1h",
      chaos: { enabled: true, latency: 1 }
    },
    occupied
  ]
} as ReturnType<typeof stages>

const sweep = (spec, prepare, use) =>
  Effect.gen(function* () {
    let interruptions = 0
    for (let step = 0, fired = true; fired; step++) {
      fired = yield* Effect.gen(function* () {
        const policy: any = Resilience.standard(spec)
        if (prepare) yield* prepare(policy)
        const { probe, scheduler } = interrupter(yield* Scheduler.Scheduler, step)
        let inside = 0
        const work = Effect.acquireUseRelease(
          Effect.sync(() => inside++),
          () => after(10),
          () => Effect.sync(() => inside--)
        )
        const victim = yield* start(Effect.provideService(use(policy, work), Scheduler.Scheduler, scheduler))
        yield* advance(1000)
        const where = `interrupted at step ${step}`
        expect(nameOf(victim.pollUnsafe()), where).toMatch(/^(ok|interrupted)$/)
        if (nameOf(victim.pollUnsafe()) === "interrupted") interruptions++
        expect([inside, yield* pendingSleeps], where).toEqual([0, 0])
        if (spec.bulkhead) expect(yield* policy.bulkhead.state(), where).toMatchObject({ running: 0, queued: 0 })
        if (spec.rateLimit)
          expect(
            [(yield* policy.rateLimiter.state()).queued, (yield* policy.rateLimiter.check()).allowed],
            where
          ).toEqual([0, true])
        if (spec.lock) expect(yield* policy.lock.state(), where).toEqual({ held: false, queued: 0 })
        if (spec.cache) expect((yield* policy.cache.state()).running, where).toBe(0)
        const fired = probe.fired
        const next = yield* start(policy(ok, { cacheKey: "k" }))
        yield* advance(50)
        expect(nameOf(next.pollUnsafe()), where).toBe("ok")
        return fired
      }).pipe(Effect.provide(Layer.fresh(Layer.provideMerge(MemoryStoreLayer, TestClock.layer()))))
    }
    expect(interruptions).toBeGreaterThan(3)
  })

for (const [name, [spec, prepare]] of Object.entries(cases)) {
  it.live(`${name}: an interruption at any step leaks nothing`, () =>
    sweep(spec, prepare, (policy, work) => policy(work, { cacheKey: "k" }))
  )
}

/** Two items with the work between them, and a reader that takes its time. */
const streamed = (policy, work) => {
  const source = Stream.concat(Stream.make("first"), Stream.fromEffect(work))
  const protectedStream: any = Resilience.stream(source, policy, { idleTimeout: "1h" })
  return Effect.as(
    Stream.runForEach(protectedStream, () => after(2)),
    "ok"
  )
}

for (const name of [
  "queued bulkhead",
  "shared queued bulkhead",
  "probe",
  "queued lock",
  "limiter of failures",
  "hedge",
  "everything"
]) {
  const [spec, prepare] = cases[name]!
  it.live(`a stream, ${name}: an interruption at any step leaks nothing`, () => sweep(spec, prepare, streamed))
}

for (const shared of [false, true]) {
  it.live(`a permit held by hand, shared: ${shared}`, () =>
    sweep({ bulkhead: { concurrency: 1, queue: 1, shared } }, occupied, (policy, work) =>
      Effect.scoped(Effect.andThen(policy.bulkhead.acquire(), work))
    )
  )
  it.live(`an isolation, shared: ${shared}`, () =>
    sweep({ circuitBreaker: { shared } }, undefined, (policy, work) =>
      Effect.scoped(Effect.andThen(policy.circuitBreaker.isolate(), work))
    )
  )
}
