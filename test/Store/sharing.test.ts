import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Layer, Scope } from "effect"
import { Lock, LockLayer, MemoryStoreLayer, Policies, Resilience, Store, StoreError } from "../../src/index.ts"
import { storeConformance } from "../../src/Testing/index.ts"
import {
  advance,
  after,
  boom,
  failing,
  listening,
  now,
  ok,
  outcome,
  peek,
  pendingSleeps,
  start,
  startMany,
  tags,
  tally,
  times
} from "../support/index.ts"
import { scenarioWith } from "../support/scenario.ts"

describe("the memory store conforms", () => {
  for (const { name, run } of storeConformance)
    it.live(name, () =>
      Effect.map(Effect.provide(outcome(run), MemoryStoreLayer), (result) => expect(result).toBeUndefined())
    )

  it.live("and a store that grants every lease does not", () =>
    Effect.gen(function* () {
      const store = yield* Store
      const lax = { ...store, acquire: (id, _, ttl) => store.acquire(id, Infinity, ttl) }
      const { run } = storeConformance.find(({ name }) => name.startsWith("concurrent holders"))!
      expect(yield* outcome(Effect.provideService(run, Store, lax))).toBe("defect:granted: expected 3, got 10")
    }).pipe(Effect.provide(MemoryStoreLayer))
  )
})

describe("lock", () => {
  const scenario = scenarioWith(LockLayer)

  scenario("one call at a time for each key, in order, with rising tokens", {}, function* (events) {
    const fibers = yield* startMany(4, (index) =>
      Resilience.lock(after(100, Effect.all([now, Resilience.fencingToken])), { key: index < 3 ? "a" : "b" })
    )
    expect(yield* Lock.use((lock) => lock.state({ key: "a" }))).toEqual({ held: true, queued: 2 })
    yield* advance(300)
    expect(fibers.map(peek)).toEqual([
      [100, 1],
      [200, 3],
      [300, 4],
      [100, 2]
    ])
    expect([tally(tags(events)), yield* pendingSleeps]).toEqual([{ LockAcquired: 4, LockReleased: 4, Waited: 2 }, 0])
  })

  scenario(
    "a long job keeps its lease, and others give up at maxWait",
    { ttl: "5s", queue: 2, maxKeys: 1 },
    function* () {
      const job = yield* start(Resilience.lock(after(60_000)))
      expect([
        yield* outcome(Resilience.lock(ok, { maxWait: 0 })),
        yield* outcome(Resilience.lock(ok, { key: "b" }))
      ]).toEqual(["LockError:held", "LockError:too-many-keys"])
      const waiters = yield* startMany(3, (index) => Resilience.lock(now, { maxWait: index === 0 ? "30s" : "2 min" }))
      yield* advance(60_000)
      expect([job, ...waiters].map(peek)).toEqual(["ok", "LockError:held", 60_000, "LockError:queue-full"])
    }
  )
})

/** A test with a memory store in which any operation can be made to fail or to dawdle. */
const withFaults = (name, body) =>
  it.effect(name, () =>
    listening(function* (events) {
      const store: any = yield* Store
      const faults: Record<string, (operation) => any> = {}
      const faulty = Object.fromEntries(
        Object.keys(store).map((key) => [
          key,
          key === "watchCircuits"
            ? store[key]
            : (...args) => Effect.suspend(() => (faults[key] ?? faults.all ?? ((same) => same))(store[key](...args)))
        ])
      )
      yield* Effect.provideService(
        Effect.gen(() => body(faults, events)),
        Store,
        faulty as any
      )
    }).pipe(Effect.provide(Layer.fresh(MemoryStoreLayer)))
  )

const down = () => Effect.fail(new StoreError({ reason: "unavailable", message: "down" }))
const replicas = (count, spec) => Array.from({ length: count }, () => Resilience.standard(spec) as any)

describe("leases", () => {
  const spec = { lock: { shared: true, ttl: "1s", maxWait: "10s" } }

  withFaults("losing the lease interrupts the work, no later than the next holder starts", function* (faults, events) {
    const [a, b] = replicas(2, spec)
    const first = yield* start(a(Effect.never))
    faults.renew = down
    const second = yield* start(b(Effect.sync(() => peek(first))))
    yield* advance(1100)
    expect([peek(first), peek(second), tags(events, /LeaseLost/).length]).toEqual([
      "LockError:lease-lost",
      "LockError:lease-lost",
      1
    ])
  })

  withFaults("a renewal that fails once does no harm", function* (faults) {
    const job = yield* start(replicas(1, spec)[0](after(3000)))
    faults.renew = down
    yield* advance(500)
    delete faults.renew
    yield* advance(2500)
    expect(peek(job)).toBe("ok")
  })

  withFaults("a 1 s lease whose grant takes 1.2 s is not acquired", function* (faults) {
    faults.acquire = (operation) => Effect.tap(operation, () => Effect.sleep(1200))
    const fiber = yield* start(Effect.flip(replicas(1, spec)[0](ok)))
    yield* advance(1200)
    expect(peek(fiber)).toMatchObject({
      _tag: "LockError",
      reason: "store-failed",
      cause: { _tag: "StoreError", reason: "timeout" }
    })
  })

  withFaults("a job's own error does not wait for a slow release", function* (faults) {
    faults.release = (operation) => Effect.delay(operation, 500)
    expect(yield* Effect.flip(replicas(1, spec)[0](failing))).toBe(boom)
    yield* advance(500)
  })

  withFaults("a call that leaves while the store answers holds nothing and spends nothing", function* (faults) {
    for (const stage of [
      { lock: { shared: true, maxWait: 0 } },
      { bulkhead: { shared: true, concurrency: 1 } },
      { rateLimit: { shared: true, limit: 1, per: "1h" } }
    ]) {
      const [policy] = replicas(1, stage)
      faults.all = (operation) => Effect.tap(operation, () => Effect.sleep(10))
      yield* Fiber.interrupt(yield* start(policy(ok)))
      yield* advance(100)
      delete faults.all
      expect(yield* policy(ok)).toBe("ok")
    }
  })

  withFaults("a busy process does not keep a lock from the others", function* () {
    const [a, b] = replicas(2, { lock: { shared: true } })
    yield* startMany(3, () => Effect.forever(a(after(7))))
    const other = yield* start(b(ok))
    yield* advance(20_000)
    expect(peek(other)).toBe("ok")
  })

  withFaults("a shared bulkhead counts all processes, and serves priorities first", function* () {
    const [a, b] = replicas(2, { bulkhead: { shared: true, concurrency: 1, queue: 2 } })
    yield* start(a(after(100)))
    const order: Array<string> = []
    const fibers = yield* Effect.forEach(["low", "normal", "high"], (priority) =>
      start(
        b(
          Effect.sync(() => order.push(priority)),
          { priority }
        )
      )
    )
    expect(yield* b.bulkhead.state()).toMatchObject({ running: 1, available: 0, queued: 2 })
    yield* advance(200)
    expect([order, peek(fibers[0]!), yield* pendingSleeps]).toEqual([["high", "normal"], "BulkheadFullError:shed", 0])
  })
})

describe("calls that wait for the store are reported as queued", () => {
  for (const [stage, options] of [
    ["bulkhead", { concurrency: 1 }],
    ["rateLimit", { limit: 1, per: "1h", maxWait: "1 day" }],
    ["lock", {}]
  ] as const) {
    withFaults(`in the health of a ${stage}`, function* () {
      const policies = yield* Policies.make({ policies: { p: { [stage]: { ...options, queue: 5, shared: true } } } })
      const queued = Effect.map(
        Effect.provideService(Resilience.health, Policies, policies),
        (health: any) => health.policies[0].stages[stage].queued
      )
      const fibers = yield* startMany(6, (index) => policies.get("p")(Effect.never, { key: String(index % 2) }))
      expect(yield* queued).toBe(4)
      yield* Fiber.interruptAll(fibers)
      expect(yield* queued).toBe(0)
    })
  }

  withFaults("in a bulkhead's events, through shedding, maxWait and leaving", function* (_faults, events) {
    const [policy] = replicas(1, { bulkhead: { shared: true, concurrency: 1, queue: 2, maxWait: 99 } })
    const queued = () => events.findLast((event) => event._tag === "BulkheadChanged").queued
    const fibers = yield* startMany(4, (index) => policy(Effect.never, { priority: index < 3 ? "low" : "high" }))
    yield* advance(0)
    expect(queued()).toBe(2)
    yield* Fiber.interrupt(fibers[1]!)
    expect(queued()).toBe(1)
    yield* advance(100)
    expect(queued()).toBe(0)
  })
})

describe("when the store fails", () => {
  for (const [stage, options, refusal] of [
    ["rateLimit", { limit: 1, per: "1h" }, "RateLimitError:limit"],
    ["bulkhead", { concurrency: 1 }, "BulkheadFullError:full"]
  ] as const) {
    for (const [onStoreError, expected] of [
      [undefined, ["pending", refusal]],
      ["allow", ["pending", "pending"]],
      ["fail", ["StoreError:unavailable", "StoreError:unavailable"]]
    ] as const) {
      withFaults(`${stage} with onStoreError ${onStoreError}`, function* (faults, events) {
        const [policy] = replicas(1, { [stage]: { ...options, shared: true, onStoreError } })
        faults.all = down
        expect((yield* startMany(2, () => policy(Effect.never))).map(peek)).toEqual(expected)
        delete faults.all
        yield* policy(ok, { key: "later" })
        expect([...new Set(tags(events, /Store/))]).toEqual(["StoreFailed", "StoreRecovered"])
      })
    }
  }

  for (const [onStoreError, expected] of [
    ["allow", "ok"],
    ["fail", "StoreError:unavailable"],
    ["local", "CircuitOpenError:open"]
  ] as const) {
    withFaults(`an open circuit that cannot be watched, with onStoreError ${onStoreError}`, function* () {
      const store = yield* Store
      let tell
      const watched = { ...store, watchCircuits: (name, listener) => store.watchCircuits(name, (tell = listener)) }
      const [policy] = replicas(1, { circuitBreaker: { shared: true, onStoreError } })
      yield* Effect.provideService(policy.circuitBreaker.open(), Store, watched)
      tell(yield* Effect.flip(down()))
      expect(yield* outcome(policy(ok))).toBe(expected)
      tell({ now: 0, circuits: [] })
      expect(yield* outcome(policy(ok))).toBe("CircuitOpenError:open")
    })
  }

  withFaults("a breaker goes on alone", function* (faults) {
    const [policy] = replicas(1, { circuitBreaker: { shared: true, consecutiveFailures: 1 } })
    faults.all = down
    expect(yield* times(2, policy(failing))).toEqual(["boom", "CircuitOpenError:open"])
    yield* advance(5000)
    expect(yield* times(2, policy(ok))).toEqual(["ok", "ok"])
  })
})

describe("a shared circuit", () => {
  const fleet = (count, options = {}) =>
    replicas(count, { circuitBreaker: { shared: true, consecutiveFailures: 1, ...options } })
  const states = (policies) =>
    Effect.forEach(policies, (policy: any) => Effect.map(policy.circuitBreaker.state(), (state: any) => state._tag))

  withFaults("a closed circuit asks the store nothing", function* (faults) {
    let operations = 0
    faults.all = (operation) => (operations++, operation)
    yield* times(50, fleet(1)[0](ok))
    expect(operations).toBe(0)
  })

  withFaults("a trip, a reset and an isolation reach the others, and those who start later", function* () {
    const [a, b, late] = fleet(3)
    yield* b(ok)
    yield* outcome(a(failing))
    expect([yield* outcome(b(ok)), yield* outcome(late(ok))]).toEqual([
      "CircuitOpenError:open",
      "CircuitOpenError:open"
    ])
    yield* b.circuitBreaker.reset()
    expect(yield* states([a, b, late])).toEqual(["Closed", "Closed", "Closed"])
    const scopes = [yield* Scope.make(), yield* Scope.make()]
    yield* Scope.provide(a.circuitBreaker.isolate(), scopes[0]!)
    yield* Scope.provide(b.circuitBreaker.isolate(), scopes[1]!)
    yield* Scope.close(scopes[0]!, Exit.void)
    yield* advance(60_000)
    expect(yield* states([a, b, late])).toEqual(["Isolated", "Isolated", "Isolated"])
    yield* Scope.close(scopes[1]!, Exit.void)
    expect([yield* states([a, b, late]), yield* pendingSleeps]).toEqual([["Closed", "Closed", "Closed"], 0])
  })

  withFaults("the whole fleet makes only `probes` probes, however long they take", function* () {
    const all = fleet(4, { probes: 2, openFor: { type: "exponential", base: "1s" } })
    yield* outcome(all[0](failing))
    yield* advance(1000)
    yield* outcome(all[1](failing))
    expect(yield* all[2].circuitBreaker.state()).toMatchObject({ _tag: "Open", retryAfterMs: 2000 })
    yield* advance(2000)
    const probes = yield* startMany(12, (index) => all[index % 4](after(10_000)))
    yield* advance(9000)
    expect(yield* outcome(all[3](ok))).toBe("CircuitOpenError:half-open")
    yield* advance(1000)
    expect([tally(probes.map(peek)), tally(yield* states(all))]).toEqual([
      { ok: 2, "CircuitOpenError:half-open": 10 },
      { Closed: 4 }
    ])
  })

  withFaults("the slot of a prober that has gone silent lapses", function* (faults) {
    const [a, b] = fleet(2)
    yield* outcome(a(failing))
    yield* advance(5000)
    yield* start(a(Effect.never))
    faults.writeCircuit = down
    yield* advance(3000)
    delete faults.writeCircuit
    expect(yield* b(ok)).toBe("ok")
  })

  withFaults("with a quorum, one sick process opens only its own circuit, and cannot hog the probes", function* () {
    const all = fleet(3, { quorum: 2 })
    yield* states(all)
    yield* outcome(all[0](failing))
    expect(yield* states(all)).toEqual(["Open", "Closed", "Closed"])
    yield* outcome(all[1](failing))
    expect(yield* states(all)).toEqual(["Open", "Open", "Open"])
    yield* advance(5000)
    yield* outcome(all[0](failing))
    yield* advance(5000)
    expect([yield* outcome(all[0](failing)), yield* all[2](ok)]).toEqual(["CircuitOpenError:half-open", "ok"])
  })
})
