import { describe, expect, it } from "@effect/vitest"
import { vi } from "vitest"
import { Effect, Fiber, Stream } from "effect"
import { BulkheadLayer, Resilience } from "../../../../src/index.ts"
import { Overload } from "../../../../src/Layer/Bulkhead/adaptive/overload.ts"
import {
  advance,
  after,
  failing,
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
} from "../../../support/index.ts"

const scenario = (name, body) => it.effect(name, () => Effect.gen(body))

const SHED = "BulkheadFullError:max-wait"
const single = { concurrency: "adaptive", maxConcurrency: 1 } as const

const adaptive = (options = {}): any => Resilience.standard({ bulkhead: { concurrency: "adaptive", ...options } })

/** A policy with one permit, which has seen a call take 100 ms. */
const warmed = Effect.fnUntraced(function* (options = {}) {
  const policy = adaptive({ ...single, ...options })
  yield* start(policy(after(100)))
  yield* advance(100)
  return policy
})

/** Calls that note their name as they start. */
const recorder = () => {
  const order: Array<unknown> = []
  const call = (name, millis = 10) => Effect.suspend(() => (order.push(name), after(millis)))
  return { order, call }
}

describe("the queue", () => {
  scenario("a burst of 500 goes out in order, in four round trips", function* () {
    const policy = adaptive()
    const { call, order } = recorder()
    const callers = yield* startMany(500, (index) => policy(call(index, 50)))
    expect(order).toHaveLength(20)
    for (let trip = 0; trip < 4; trip++) yield* advance(50)
    expect(tally(callers.map(peek))).toEqual({ ok: 500 })
    expect(order).toEqual([...Array(500).keys()])
  })

  /** A waiter has just been shed, and the permit comes free in 50 ms. */
  const standing = Effect.fnUntraced(function* () {
    const policy = yield* warmed()
    yield* start(policy(after(1050)))
    const waiter = yield* start(policy(ok))
    yield* advance(999)
    expect(peek(waiter)).toBe("pending")
    yield* advance(1)
    expect(peek(waiter)).toBe(SHED)
    return policy
  })

  scenario("once a waiter is shed, the newest goes first, but high priorities stay in order", function* () {
    const policy = yield* standing()
    const { call, order } = recorder()
    yield* startMany(3, (index) => policy(call(`normal ${index}`)))
    yield* startMany(3, (index) => policy(call(`high ${index}`), { priority: "high" }))
    yield* advance(200)
    expect(order).toEqual(["high 0", "high 1", "high 2", "normal 2", "normal 1", "normal 0"])
  })

  scenario("and none waits longer than a call takes, but high priorities keep their patience", function* () {
    const policy = yield* standing()
    yield* start(policy(after(800), { priority: "critical" }))
    const waiters = [yield* start(policy(ok)), yield* start(policy(ok, { priority: "high" }))]
    yield* advance(600)
    expect(waiters.map(peek)).toEqual([SHED, "pending"])
    yield* advance(250)
    expect(waiters.map(peek)).toEqual([SHED, "ok"])
  })

  scenario("with a queue given, waiters wait on and go in order, also after one was turned away", function* () {
    const policy = yield* warmed({ queue: 3 })
    const { call, order } = recorder()
    yield* start(policy(after(60_000)))
    yield* startMany(3, (index) => policy(call(index)))
    yield* advance(59_990)
    expect(yield* outcome(policy(ok))).toBe("BulkheadFullError:full")
    yield* advance(100)
    expect(order).toEqual([0, 1, 2])
  })

  for (const maxWait of [30, 3000]) {
    scenario(`a maxWait of ${maxWait} ms replaces the limit's own`, function* () {
      const policy = yield* warmed({ maxWait })
      yield* start(policy(Effect.never))
      const waiter = yield* start(policy(ok))
      yield* advance(maxWait - 1)
      expect(peek(waiter)).toBe("pending")
      yield* advance(1)
      expect(peek(waiter)).toBe(SHED)
    })
  }
})

describe("a call that fails at once, where answers take 100 ms", () => {
  const tooMany = Effect.fail({ retryAfterMs: 60_000 })
  for (const [name, options, call, wait] of [
    ["keeps its permit for that long if it has a retry-after hint", {}, tooMany, 100],
    ["or if `when` chooses it", { when: () => true }, failing, 100],
    ["or `whenResult`", { whenResult: (status) => status === 429 }, Effect.succeed(429), 100],
    ["and otherwise gives it back", {}, failing, 0]
  ] as const) {
    scenario(name, function* () {
      const policy = yield* warmed(options)
      yield* outcome(policy(call))
      const next = yield* start(policy(now))
      yield* advance(1000)
      expect(peek(next)).toBe(100 + wait)
    })
  }
})

describe("no timer is left", () => {
  scenario("after a burst", function* () {
    const policy = yield* warmed()
    const callers = yield* startMany(3, () => policy(after(100)))
    yield* advance(300)
    expect([tally(callers.map(peek)), yield* pendingSleeps]).toEqual([{ ok: 3 }, 0])
  })

  scenario("by a permit that a refusal keeps", function* () {
    const policy = yield* warmed()
    yield* outcome(policy(Effect.fail({ retryAfterMs: 1000 })))
    expect(yield* policy.bulkhead.state()).toMatchObject({ running: 0, available: 0 })
    expect(yield* pendingSleeps).toBe(0)
  })

  scenario("by waiters that leave", function* () {
    const policy = yield* warmed()
    yield* start(policy(Effect.never))
    yield* Fiber.interruptAll(yield* startMany(3, () => policy(ok)))
    expect([(yield* policy.bulkhead.state()).queued, yield* pendingSleeps]).toEqual([0, 0])
  })

  scenario("but a waiter is still shed on time when the one before it has left", function* () {
    const policy = yield* warmed()
    yield* start(policy(Effect.never))
    const [first, second] = yield* startMany(2, () => policy(ok))
    yield* Fiber.interrupt(first!)
    yield* advance(1000)
    expect([peek(second!), yield* pendingSleeps]).toEqual([SHED, 0])
  })
})

describe("a waiter's patience, where answers take 100 ms", () => {
  const { bulkhead, standard, timeout } = Resilience
  const forms: Array<[string, () => any, number]> = [
    ["is a second without a timeout", () => standard({ bulkhead: single }), 1000],
    ["is a spec's timeout less one round trip", () => standard({ bulkhead: single, timeout: 500 }), 400],
    ["or its totalTimeout", () => standard({ bulkhead: single, totalTimeout: 500 }), 400],
    ["or the shorter of the two", () => standard({ bulkhead: single, totalTimeout: 500, timeout: 300 }), 200],
    ["a combinator inside the bulkhead counts", () => (call) => call.pipe(timeout(500), bulkhead()), 400],
    ["so does one outside it", () => (call) => call.pipe(bulkhead(), timeout(500)), 400],
    [
      "one around only a part of the try does not",
      () => (call) => bulkhead(Effect.andThen(timeout(ok, 500), call)),
      1000
    ]
  ]
  for (const [name, make, patience] of forms) {
    it.effect(name, () =>
      Effect.gen(function* () {
        const policy = make()
        yield* start(policy(after(100)))
        yield* advance(100)
        // It outlasts any timeout, and so keeps the permit.
        yield* start(policy(Effect.uninterruptible(after(2000))))
        const waiter = yield* start(policy(ok))
        yield* advance(patience - 1)
        const before = peek(waiter)
        yield* advance(1)
        const then = peek(waiter)
        yield* advance(2000)
        expect([before, then]).toEqual(["pending", SHED])
      }).pipe(Effect.provide(BulkheadLayer(single)))
    )
  }
})

describe("a caller that leaves the queue, where answers take 100 ms", () => {
  for (const [name, waitMs, expected] of [
    ["after waiting longer than that counts as shed, so the newest goes first", 101, [1, 0]],
    ["any sooner does not", 100, [0, 1]]
  ] as const) {
    scenario(name, function* () {
      const policy = yield* warmed()
      const { call, order } = recorder()
      const holder = yield* start(policy(after(150)))
      const leaver = yield* start(policy(ok))
      yield* advance(waitMs)
      yield* Fiber.interrupt(leaver)
      yield* startMany(2, (index) => policy(call(index)))
      yield* advance(200)
      expect([peek(holder), order]).toEqual(["ok", expected])
    })
  }

  scenario("nor does one that leaves before the first answer", function* () {
    const policy = adaptive(single)
    const { call, order } = recorder()
    yield* start(policy(after(150)))
    const leaver = yield* start(policy(ok))
    yield* advance(120)
    yield* Fiber.interrupt(leaver)
    yield* startMany(2, (index) => policy(call(index)))
    yield* advance(200)
    expect(order).toEqual([0, 1])
  })
})

describe("a call whose deadline leaves less than the 100 ms that answers take", () => {
  const hurried = (policy, millis) => start(Resilience.timeout(policy(ok), millis))

  scenario("does not join the queue", function* () {
    const policy = yield* warmed()
    yield* start(policy(Effect.never))
    expect(peek(yield* hurried(policy, 100))).toBe("BulkheadFullError:deadline")
  })

  scenario("leaves the permit to the next waiter", function* () {
    const policy = yield* warmed({ queue: 5 })
    yield* start(policy(after(100)))
    const waiters = [yield* hurried(policy, 150), yield* start(policy(now))]
    yield* advance(120)
    expect(waiters.map(peek)).toEqual(["BulkheadFullError:deadline", 200])
  })

  // A queue from which calls are shed is standing, and so serves its newest waiter first.
  for (const [name, millis, result, expected] of [
    ["counts as shed if it is refused as it arrives", 100, "BulkheadFullError:deadline", [1, 0]],
    ["or when its turn comes", 150, "BulkheadFullError:deadline", [1, 0]],
    ["unlike one that has time enough", 5000, "ok", [0, 1]]
  ] as const) {
    scenario(name, function* () {
      const policy = yield* warmed()
      const { call, order } = recorder()
      yield* start(policy(after(100)))
      yield* advance(10)
      const first = yield* hurried(policy, millis)
      yield* advance(120)
      yield* start(policy(after(10)))
      yield* startMany(2, (index) => policy(call(index)))
      yield* advance(300)
      expect([peek(first), order]).toEqual([result, expected])
    })
  }

  for (const [name, millis, holds] of [
    ["shows that an overload goes on, if it is refused as it arrives", 50, true],
    ["or when its turn comes", 130, true],
    ["while one that is served lets the proof of overload lapse", 5000, false]
  ] as const) {
    scenario(name, function* () {
      const asked = vi.spyOn(Overload.prototype, "holds")
      const policy = yield* warmed()
      const overload = asked.mock.contexts.at(-1) as Overload
      asked.mockRestore()
      overload.strained(yield* now)
      for (let round = 0; round < 30; round++) {
        yield* start(policy(after(100)))
        yield* advance(60)
        const second = yield* start(Resilience.timeout(policy(after(100)), millis))
        expect(peek(second) === "pending").toBe(millis > 100)
        yield* advance(440)
        expect(peek(second)).toBe(holds ? "BulkheadFullError:deadline" : "ok")
      }
      expect(overload.holds(yield* now)).toBe(holds)
    })
  }
})

scenario("a stream tells the limit how long its first item took, and not how long it lasted", function* () {
  const policy = adaptive({ ...single, queue: 5 })
  yield* start(
    Stream.runDrain(
      Resilience.stream(
        Stream.mapEffect(Stream.make(100, 900), (millis) => after(millis)),
        policy
      )
    )
  )
  yield* advance(1000)
  yield* start(policy(Effect.never))
  const waiters = yield* startMany(2, (index) => Resilience.timeout(policy(ok), 100 + index))
  expect(waiters.map(peek)).toEqual(["BulkheadFullError:deadline", "pending"])
})

scenario("a call that arrives when a refusal's permit has come free starts at once", function* () {
  const policy = yield* warmed({ maxWait: 0 })
  yield* outcome(policy(Effect.fail({ retryAfterMs: 1000 })))
  yield* advance(99)
  expect(yield* outcome(policy(ok))).toBe("BulkheadFullError:full")
  yield* advance(1)
  expect(yield* outcome(policy(ok))).toBe("ok")
})

scenario("a later call's timeout changes the patience only once that call has ended", function* () {
  const policy = yield* warmed()
  yield* start(policy(Resilience.timeout(Effect.uninterruptible(after(2000)), 300)))
  const waiter = yield* start(policy(ok))
  yield* advance(999)
  const before = peek(waiter)
  yield* advance(1001)
  expect([before, peek(waiter)]).toEqual(["pending", SHED])
})

describe("reconfiguring", () => {
  scenario("to adaptive starts the waiters that its first limit has room for", function* () {
    const policy: any = Resilience.standard({ bulkhead: { concurrency: 1, queue: 30 } })
    const callers = yield* startMany(25, () => policy(after(100)))
    yield* policy.reconfigure({ bulkhead: { concurrency: "adaptive" } })
    yield* settle
    expect(yield* policy.bulkhead.state()).toMatchObject({ limit: 20, running: 20, queued: 5 })
    yield* advance(200)
    expect(tally(callers.map(peek))).toEqual({ ok: 25 })
    expect(yield* policy.bulkhead.state()).toMatchObject({ running: 0, queued: 0 })
  })

  scenario("to a number keeps the waiters, which are then no longer shed", function* () {
    const policy = yield* warmed()
    const { call, order } = recorder()
    const holder = yield* start(policy(Effect.never))
    yield* startMany(3, (index) => policy(call(index)))
    yield* policy.reconfigure({ bulkhead: { concurrency: 1, queue: 5 } })
    yield* settle
    expect(yield* pendingSleeps).toBe(0)
    yield* advance(60_000)
    yield* Fiber.interrupt(holder)
    yield* advance(30)
    expect(order).toEqual([0, 1, 2])
    expect(yield* policy.bulkhead.state()).toMatchObject({ limit: 1, running: 0, queued: 0 })
  })
})

describe("a throttle", () => {
  /** Makes 20 calls a second, and gives how many were sent in each second. */
  const offer = Effect.fnUntraced(function* (policy, call, seconds) {
    const sent: Array<number> = []
    for (let second = 0; second < seconds; second++) {
      const outcomes = yield* times(20, policy(call))
      sent.push(outcomes.filter((name) => name !== "ThrottledError:throttled").length)
      yield* advance(1000)
    }
    return sent
  })

  const afterOutage = Effect.fnUntraced(function* () {
    const policy = Resilience.standard({ throttle: { window: "10 min" } })
    return { policy, sent: yield* offer(policy, failing, 60) }
  })

  scenario("lets about one call a second through an outage", function* () {
    const sent = (yield* afterOutage()).sent.slice(30)
    expect(Math.min(...sent)).toBe(1)
    expect(sent.reduce((sum, count) => sum + count)).toBeLessThan(45)
  })

  scenario("lets go a few seconds after it, however long the window", function* () {
    const { policy } = yield* afterOutage()
    expect((yield* offer(policy, ok, 8)).slice(5)).toEqual([20, 20, 20])
  })
})
