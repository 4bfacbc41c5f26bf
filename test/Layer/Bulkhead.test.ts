import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Random } from "effect"
import { Bulkhead, BulkheadLayer, Resilience, Throttle, ThrottleLayer } from "../../src/index.ts"
import {
  advance,
  after,
  failing,
  listening,
  now,
  ok,
  outcome,
  peek,
  pendingSleeps,
  settle,
  start,
  startMany,
  tally,
  times
} from "../support/index.ts"

const scenario = (name, options, body) =>
  it.effect(name, () =>
    Effect.provide(
      Bulkhead.use((bulkhead) => Effect.gen(() => body(Resilience.bulkhead, bulkhead))),
      BulkheadLayer(options)
    )
  )

describe("bulkhead", () => {
  scenario("it runs, queues in order, then rejects", { concurrency: 2, queue: 3 }, function* (call, bulkhead) {
    const fibers = yield* startMany(6, () => call(after(100, now)))
    expect(yield* bulkhead.state()).toEqual({ limit: 2, running: 2, available: 0, queued: 3, queueAvailable: 0 })
    expect(yield* call(ok, { key: "other" })).toBe("ok")
    yield* advance(300)
    expect(fibers.map(peek)).toEqual([100, 100, 200, 200, 300, "BulkheadFullError:full"])
  })

  scenario(
    "a waiter that leaves goes at once, and the next starts when the permit is free",
    { concurrency: 1, queue: 2 },
    function* (call) {
      const [, b, c] = yield* startMany(3, () => call(after(100, now)))
      yield* Fiber.interrupt(b!)
      yield* advance(200)
      expect([peek(b!), peek(c!)]).toEqual(["interrupted", 200])
    }
  )

  scenario("a newcomer does not overtake a waiter", { concurrency: 1, queue: 2 }, function* (call) {
    const order: Array<string> = []
    yield* start(Effect.andThen(call(after(10)), call(Effect.sync(() => order.push("newcomer")))))
    yield* start(call(Effect.sync(() => order.push("waiter"))))
    yield* advance(10)
    expect(order).toEqual(["waiter", "newcomer"])
  })

  scenario("maxWait", { concurrency: 1, queue: 1, maxWait: 50 }, function* (call, bulkhead) {
    const [, waiter] = yield* startMany(2, () => call(Effect.never))
    yield* advance(50)
    expect([peek(waiter!), (yield* bulkhead.state()).queued, yield* pendingSleeps]).toEqual([
      "BulkheadFullError:max-wait",
      0,
      0
    ])
  })

  scenario(
    "higher priorities go first, and push the newest of the lowest out",
    { concurrency: 1, queue: 3 },
    function* (call) {
      const levels = ["normal", "low", "low", "normal", "critical", "low"]
      const fibers = yield* startMany(6, (index) => call(after(10, now), { priority: levels[index] }))
      yield* advance(100)
      expect(fibers.map(peek)).toEqual([10, 40, "BulkheadFullError:shed", 30, 20, "BulkheadFullError:full"])
    }
  )

  scenario("a queued call whose deadline has passed never starts", { concurrency: 1, queue: 1 }, function* (call) {
    let started = false
    yield* start(call(after(200)))
    const fiber = yield* start(
      Resilience.timeout(Effect.uninterruptible(call(Effect.sync(() => (started = true)))), 100)
    )
    yield* advance(200)
    expect([started, peek(fiber)]).toEqual([false, expect.stringMatching(/deadline|TimeoutError/)])
  })

  scenario(
    "a waiter that is interrupted just as it is expelled is reported gone",
    { concurrency: 1, queue: 1, maxWait: 50 },
    function* (call) {
      yield* listening(function* (events) {
        yield* start(call(Effect.never))
        const waiter = yield* start(call(ok))
        const usurper = yield* start(call(ok, { priority: "high" }))
        waiter.interruptUnsafe()
        usurper.interruptUnsafe()
        yield* advance(50)
        expect([peek(waiter), events.at(-1)]).toMatchObject(["interrupted", { _tag: "BulkheadChanged", queued: 0 }])
      })
    }
  )

  scenario("a permit held by hand comes back with its scope", { concurrency: 1 }, function* (call, bulkhead) {
    expect(
      yield* Effect.scoped(
        Effect.andThen(bulkhead.acquire(), Effect.all([outcome(call(ok)), outcome(bulkhead.acquire())]))
      )
    ).toEqual(["BulkheadFullError:full", "BulkheadFullError:full"])
    expect(yield* call(ok)).toBe("ok")
  })

  scenario(
    "reconfigure starts waiters, or lets holders finish",
    { concurrency: 1, queue: 5 },
    function* (call, bulkhead) {
      const fibers = yield* startMany(5, () => call(after(100, now)))
      yield* bulkhead.reconfigure({ concurrency: 3 })
      yield* bulkhead.reconfigure({ concurrency: 1 })
      yield* advance(300)
      expect(fibers.map(peek)).toEqual([100, 100, 100, 200, 300])
    }
  )

  scenario("a held permit is not dropped for a new key", { concurrency: 1, maxKeys: 1 }, function* (call) {
    const holder = yield* start(call(Effect.never, { key: "a" }))
    expect(yield* outcome(call(ok, { key: "b" }))).toBe("BulkheadFullError:too-many-keys")
    yield* Fiber.interrupt(holder)
    expect(yield* call(ok, { key: "b" })).toBe("ok")
  })

  scenario(
    "20,000 waiters that end at once do not overflow the stack",
    { concurrency: 1, queue: 20_000 },
    function* (call) {
      const holder = yield* start(call(Effect.never))
      const waiters = yield* startMany(20_000, () => call(ok))
      yield* Fiber.interrupt(holder)
      expect(yield* Fiber.join(waiters.at(-1)!)).toBe("ok")
    }
  )

  scenario("reset makes an adaptive limit start over", { concurrency: "adaptive" }, function* (call, bulkhead) {
    yield* startMany(20, () => times(30, call(Resilience.timeout(Effect.never, 100))))
    yield* advance(20_000)
    yield* settle
    expect((yield* bulkhead.state()).limit).toBe(1)
    yield* bulkhead.reset()
    expect((yield* bulkhead.state()).limit).toBe(20)
  })
})

describe("throttle", () => {
  const throttled = (name, body) =>
    it.effect(name, () =>
      Throttle.use((throttle) => Effect.gen(() => body(throttle))).pipe(
        Effect.provide(ThrottleLayer()),
        Random.withSeed(1)
      )
    )

  throttled("it sends about twice what is accepted, and recovers when the window has passed", function* (throttle) {
    let sent = 0
    for (let round = 0; round < 50; round++) {
      let room = 10
      yield* times(100, Resilience.throttle(Effect.suspend(() => (sent++, room-- > 0 ? ok : failing))))
    }
    const { accepts, rejectionRate, requests } = yield* throttle.state()
    expect([requests, rejectionRate]).toEqual([5000, (5000 - 2 * accepts) / 5001])
    expect(sent / accepts).toBeCloseTo(2, 0)
    yield* advance("2 minutes")
    expect(tally(yield* times(100, Resilience.throttle(ok)))).toEqual({ ok: 100 })
  })

  throttled("it sheds low priorities first", function* () {
    const seen = { low: [] as Array<string>, high: [] as Array<string> }
    let sent = 0
    for (let call = 0; call < 2000; call++) {
      const priority = call % 10 === 0 ? "high" : "low"
      const effect = Effect.suspend(() => (sent < call / 5 ? (sent++, ok) : failing))
      seen[priority].push(yield* outcome(Resilience.throttle(effect, { priority })))
    }
    expect(tally(seen.high)["ThrottledError:throttled"] ?? 0).toBe(0)
    expect(tally(seen.low)["ThrottledError:throttled"]).toBeGreaterThan(1000)
  })

  throttled("a burst in flight, and errors that are not refusals, hold nothing back", function* (throttle) {
    expect(tally((yield* startMany(200, () => Resilience.throttle(Effect.never))).map(peek))).toEqual({ pending: 200 })
    expect(tally(yield* times(200, Resilience.throttle(failing, { when: () => false })))).toEqual({ boom: 200 })
    yield* throttle.reset()
    expect((yield* throttle.state()).requests).toBe(0)
  })
})
