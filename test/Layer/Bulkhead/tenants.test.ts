import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Semaphore } from "effect"
import { TestClock } from "effect/testing"
import { Bulkhead, BulkheadLayer, Resilience } from "../../../src/index.ts"
import { advance, after, now, ok, outcome, peek, settle, start, startMany, tally, turn } from "../../support/index.ts"
import { scenario as plain } from "../../support/scenario.ts"
import { scenariosOf } from "../../support/stage.ts"
import { servedShare, traffic } from "../../support/traffic.ts"

const scenario = scenariosOf(Bulkhead, BulkheadLayer)
const FULL = "BulkheadFullError:full"
const SHED = "BulkheadFullError:shed"
const settled = (call) => Effect.tap(start(call), () => settle)

/** Makes one call for each letter, which is its tenant. A call takes 100 ms, and notes its tenant as it starts. */
const callsTo = (bulkhead) => {
  const order: Array<string> = []
  const work = (tenant) => Effect.suspend(() => (order.push(tenant), after(100)))
  const send = (tenants, options = {}) =>
    Effect.forEach(tenants.split(""), (tenant) => settled(bulkhead.protect(work(tenant), { tenant, ...options })))
  return { send, order: () => order.join("") }
}

const rounds = (count) => Effect.forEach(Array(count).keys(), () => advance(100))

describe.each([
  ["fixed", { concurrency: 1 }],
  ["adaptive", { concurrency: "adaptive", maxConcurrency: 1 }],
  ["shared", { concurrency: 1, shared: true }]
])("one %s permit", (_, limit) => {
  scenario("waiting tenants take turns", { ...limit, queue: 10 }, function* (bulkhead) {
    const { order, send } = callsTo(bulkhead)
    yield* send("xaaabbc")
    yield* rounds(7)
    expect(order()).toBe("xabcaba")
  })

  scenario("priority comes before fairness", { ...limit, queue: 10 }, function* (bulkhead) {
    const { order, send } = callsTo(bulkhead)
    yield* send("xq")
    yield* send("aaab", { priority: "high" })
    yield* rounds(6)
    expect(order()).toBe("xabaaq")
  })

  scenario(
    "in a full queue, the longest line loses its newest, until lines are even",
    { ...limit, queue: 4 },
    function* (bulkhead) {
      const callers = yield* callsTo(bulkhead).send("xaaaabbba")
      yield* rounds(5)
      expect(callers.map(peek)).toEqual(["ok", "ok", "ok", SHED, SHED, "ok", "ok", FULL, FULL])
    }
  )

  scenario("a quiet tenant displaces no higher priority", { ...limit, queue: 3 }, function* (bulkhead) {
    const { send } = callsTo(bulkhead)
    yield* send("aaaa", { priority: "high" })
    expect((yield* send("b")).map(peek)).toEqual([FULL])
  })

  scenario("a higher priority displaces from the longest line", { ...limit, queue: 3 }, function* (bulkhead) {
    const { send } = callsTo(bulkhead)
    const callers = yield* send("xaab")
    yield* send("a", { priority: "high" })
    expect(callers.map(peek)).toEqual(["pending", "pending", SHED, "pending"])
  })

  scenario(
    "calls without a tenant count as one, and a waiter that leaves is passed over",
    { ...limit, queue: 10 },
    function* (bulkhead) {
      const { order, send } = callsTo(bulkhead)
      yield* send("xyz", { tenant: undefined })
      const [leaver] = yield* send("ab")
      yield* Fiber.interrupt(leaver as any)
      yield* rounds(4)
      expect(order()).toMatch(/^x(by|yb)z$/)
    }
  )

  scenario("acquire waits in its tenant's line", { ...limit, queue: 10 }, function* (bulkhead) {
    yield* callsTo(bulkhead).send("xaaa")
    const holder = yield* settled(Effect.scoped(Effect.andThen(bulkhead.acquire({ tenant: "b" }), now)))
    yield* rounds(5)
    expect(peek(holder)).toBe(200)
  })
})

scenario("a free permit goes to the tenant that holds the least", { concurrency: 3, queue: 10 }, function* (bulkhead) {
  const { order, send } = callsTo(bulkhead)
  yield* startMany(2, () => bulkhead.protect(Effect.never, { tenant: "a" }))
  yield* send("xaabbb")
  yield* rounds(6)
  expect(order()).toBe("xbbbaa")
})

describe.each([{ concurrency: 16 }, { concurrency: 16, queue: 10, maxWait: 0 }])(
  "where calls cannot wait: %o",
  (options) => {
    const hold = (bulkhead, tenant, count) =>
      Effect.map(
        startMany(count, () => bulkhead.protect(Effect.never, { tenant })),
        (callers) => tally(callers.map(peek))
      )

    scenario("a lone tenant gets every permit", options, function* (bulkhead) {
      expect(yield* hold(bulkhead, "a", 17)).toEqual({ pending: 16, [FULL]: 1 })
    })

    scenario("the last permits are kept for others, for 10 s after one was seen", options, function* (bulkhead) {
      yield* start(bulkhead.protect(after(10), { tenant: "b" }))
      yield* hold(bulkhead, "a", 1)
      yield* advance(9999)
      expect(yield* hold(bulkhead, "a", 15)).toEqual({ pending: 12, [FULL]: 3 })
      yield* advance(1)
      expect(yield* hold(bulkhead, "a", 4)).toEqual({ pending: 3, [FULL]: 1 })
    })

    scenario("and others may take them all", options, function* (bulkhead) {
      yield* hold(bulkhead, "b", 1)
      yield* hold(bulkhead, "a", 20)
      expect(yield* hold(bulkhead, "b", 4)).toEqual({ pending: 3, [FULL]: 1 })
    })
  }
)

describe.each([1, 2])("a noisy tenant sends three times what the server can do: seed %i", (seed) => {
  for (const [name, bulkhead, leastQuiet, leastGoodput] of [
    ["with a queue", { concurrency: 16, queue: 16 }, 0.99, 0.9],
    ["with no queue", { concurrency: 16 }, 0.95, 0.75],
    ["under an adaptive limit", { concurrency: "adaptive" }, 0.99, 0.9]
  ] as const) {
    plain(`quiet ones are served ${name}`, function* () {
      const policy: any = Resilience.standard({ bulkhead, timeout: "5s" })
      const work = Semaphore.makeUnsafe(16).withPermits(1)(after(400))
      const isQuiet = (index) => index % 30 === 0
      const calls: any = yield* traffic({ perSecond: 120, seconds: 30, seed }, (index) =>
        policy(work, { tenant: isQuiet(index) ? `quiet ${index % 90}` : "noisy" })
      )
      const later = calls.filter(({ at }) => at >= 10_000)
      expect(servedShare(later.filter(({ index }) => isQuiet(index)))).toBeGreaterThanOrEqual(leastQuiet)
      expect((servedShare(later) * later.length) / (40 * 20)).toBeGreaterThan(leastGoodput)
    })
  }
})

describe.each([1, null, {}, ["a"]].map((tenant) => [tenant]))("a tenant of %j is refused", (tenant: any) => {
  it("in a spec", () =>
    expect(() => Resilience.standard({ bulkhead: { concurrency: 1, tenant } })).toThrow(
      "Invalid option bulkhead.tenant"
    ))

  scenario("in a call", { concurrency: 1 }, function* (bulkhead) {
    const policy: any = Resilience.standard({ bulkhead: { concurrency: 1 } })
    for (const call of [
      () => policy(ok, { tenant }),
      () => bulkhead.protect(ok, { tenant }),
      () => Effect.scoped(bulkhead.acquire({ tenant }))
    ])
      expect(yield* outcome(Effect.suspend(call))).toBe("defect:InvalidOptionsError")
  })
})

plain("a spec's tenant is the default for its calls", function* () {
  const policy: any = Resilience.standard({ bulkhead: { concurrency: 1, queue: 10, tenant: "a" } })
  const tenants = ["x", "a", undefined, "b"]
  const callers = yield* Effect.forEach(tenants, (tenant) => start(policy(after(100, now), { tenant })))
  yield* rounds(4)
  expect(callers.map(peek)).toEqual([100, 200, 400, 300])
})

scenario("long names that differ only at the end are two tenants", { concurrency: 1, queue: 2 }, function* (bulkhead) {
  const { send } = callsTo(bulkhead)
  const callers = yield* send("aaa", { tenant: `${"t".repeat(5000)}a` })
  yield* send("b", { tenant: `${"t".repeat(5000)}b` })
  expect(callers.map(peek)).toEqual(["pending", "pending", SHED])
})

it.each([2, "adaptive"] as const)(
  "idle tenants leave nothing behind, with a concurrency of %s",
  async (concurrency) => {
    const policy: any = Resilience.standard({ bulkhead: { concurrency, queue: 100 } })
    const visit = (from, count) =>
      Effect.forEach(
        Array(count).keys(),
        (index) => policy(Effect.yieldNow, { tenant: `${from + index}`.padEnd(100, ".") }),
        { concurrency: 50, discard: true }
      )
    const heap = Effect.promise(async () => (await turn(), globalThis.gc!(), process.memoryUsage().heapUsed))
    const growth = Effect.gen(function* () {
      // A call that never ends keeps the key's state alive.
      yield* start(policy(Effect.never, { tenant: "resident" }))
      yield* visit(0, 5000)
      const before = yield* heap
      yield* visit(5000, 30_000)
      return (yield* heap) - before
    })
    // Their names alone take 3 MB.
    expect(await Effect.runPromise(Effect.provide(growth, TestClock.layer()) as any)).toBeLessThan(1_500_000)
  }
)
