import { expect, it } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { MemoryStoreLayer, Resilience, Store, StoreError } from "../../../src/index.ts"
import { advance, after, ok, outcome, peek, pendingSleeps, start } from "../../support/index.ts"

const scenario = (name, body) => it.effect(name, () => Effect.provide(Effect.gen(body), Layer.fresh(MemoryStoreLayer)))

const bulkhead = (options): any => Resilience.standard({ bulkhead: options })

scenario("a waiter that gets its permit leaves no maxWait timer behind", function* () {
  const policy = bulkhead({ concurrency: 1, queue: 1, maxWait: "1h" })
  yield* start(policy(after(100)))
  const waiter = yield* start(policy(ok))
  yield* advance(100)
  expect([peek(waiter), yield* pendingSleeps]).toEqual(["ok", 0])
})

scenario("an adaptive limit rejects at once a call with less time left than a call takes", function* () {
  const policy = bulkhead({ concurrency: "adaptive", maxConcurrency: 1 })
  for (let call = 0; call < 200; call++) {
    yield* start(policy(after(100)))
    yield* advance(100)
  }
  yield* start(policy(Effect.never))
  const callers = yield* Effect.forEach([50, 500], (millis) => start(Resilience.timeout(policy(ok), millis)))
  expect(callers.map(peek)).toEqual(["BulkheadFullError:deadline", "pending"])
})

scenario("a call keeps its shared permit for longer than the ttl", function* () {
  const [a, b] = [1, 2].map(() => bulkhead({ concurrency: 1, shared: true, ttl: "1s" }))
  yield* start(a(Effect.never))
  yield* advance(5000)
  expect(yield* outcome(b(ok))).toBe("BulkheadFullError:full")
})

scenario("a shared permit still counts when the store fails and the process limits itself", function* () {
  const store = yield* Store
  let isDown = false
  const down = Effect.fail(new StoreError({ reason: "unavailable", message: "down" }))
  const flaky = { ...store, acquire: (id, limit, ttl) => (isDown ? down : store.acquire(id, limit, ttl)) }
  const policy = bulkhead({ concurrency: 1, shared: true })
  yield* start(Effect.provideService(policy(Effect.never), Store, flaky))
  isDown = true
  expect(yield* outcome(Effect.provideService(policy(ok), Store, flaky))).toBe("BulkheadFullError:full")
})
