import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Fiber, Random } from "effect"
import { Resilience } from "../../src/index.ts"
import { advance, after, now, ok, peek, pendingSleeps, seeded, start, startMany, tally } from "../support/index.ts"
import { algorithms, basic, linkTo, newStore, rule } from "./support.ts"

const scenario = (name, body) =>
  it.effect(name, () =>
    Random.withSeed(
      Effect.flatMap(newStore, (store) => Effect.gen(() => body(store))),
      1
    )
  )

/** A process with its own policy and its own link to the store. */
const processOf = Effect.fnUntraced(function* (store, lagMs, stage, options) {
  const spec = { [stage]: { shared: true, queue: 1000, maxWait: "1h", ...options } }
  const link = linkTo(store, lagMs, yield* Clock.Clock)
  const policy: any = Resilience.standard({ name: "p", ...spec } as any)
  const call = (self, own?) => link.use(policy(self, own))
  return Object.assign(
    call,
    policy,
    ...["rateLimiter", "bulkhead", "lock"].map((handle) => ({
      [handle]: { state: () => link.use(policy[handle].state()) }
    }))
  ) as any
})

/** Keeps `count` calls waiting or running, and lists the times at which they start. */
const saturate = Effect.fnUntraced(function* (call, count, workMs = 0) {
  const starts: Array<number> = []
  const work = Effect.flatMap(now, (time) => (starts.push(time), workMs > 0 ? Effect.sleep(workMs) : Effect.void))
  yield* startMany(count, () => Effect.forever(call(work)))
  return starts
})

const id = { name: "p", key: "" }
const kinds = [
  ["a full store", (store) => store],
  ["a store without the optional operations", basic]
] as const

describe.each(kinds)("with %s", (_, kind) => {
  // Without the optional operations, the number asked for doubles from one.
  const roundTrips = kind === basic ? 5 : 1

  scenario(`30 waiters for a quota start in ${roundTrips} round trips at most`, function* (store) {
    yield* store.quota(id, [rule("fixed-window", 30, 1000)], { _tag: "Take", cost: 30 })
    const call = yield* processOf(kind(store), 50, "rateLimit", { algorithm: "fixed-window", limit: 30, per: 1000 })
    const fibers = yield* startMany(30, () => call(now))
    yield* advance(1400)
    const starts = fibers.map(peek)
    expect(starts.filter((time) => time >= 1000)).toHaveLength(30)
    expect(new Set(starts).size).toBeLessThanOrEqual(roundTrips)
  })

  scenario(`30 waiters for permits start in ${roundTrips} round trips at most`, function* (store) {
    const [holder, call] = yield* Effect.forEach([0, 50], (lagMs) =>
      processOf(kind(store), lagMs, "bulkhead", { concurrency: 30 })
    )
    yield* startMany(30, () => holder!(after(1000)))
    const fibers = yield* startMany(30, () => call!(Effect.tap(now, () => Effect.sleep(2000))))
    yield* advance(4000)
    const starts = fibers.map(peek)
    expect(starts.filter((time) => time >= 1000)).toHaveLength(30)
    expect(new Set(starts).size).toBeLessThanOrEqual(roundTrips)
  })

  for (const [stage, options] of [
    ["rateLimit", { limit: 10, per: 1000 }],
    ["bulkhead", { concurrency: 1 }],
    ["lock", {}]
  ] as const) {
    scenario(`a process that dies waiting for a ${stage} blocks others for about a second at most`, function* (store) {
      let isDead = false
      const mortal = Object.fromEntries(
        Object.entries<any>(kind(store)).map(([key, operation]) => [
          key,
          (...args) => (isDead ? Effect.never : operation(...args))
        ])
      )
      const [first, dead, next] = yield* Effect.forEach([kind(store), mortal, kind(store)], (each) =>
        processOf(each, 10, stage, options)
      )
      // Whatever the stage, the first turn comes at about 500 ms.
      yield* store.quota(id, [rule("token-bucket", 10, 1000)], { _tag: "Pause", forMs: 500 })
      if (stage !== "rateLimit") yield* start(first!(after(500)))
      yield* advance(20)
      yield* start(dead!(ok))
      yield* advance(100)
      isDead = true
      const waiter = yield* start(next!(now))
      yield* advance(3000)
      expect(peek(waiter)).toBeGreaterThanOrEqual(500)
      expect(peek(waiter)).toBeLessThan(kind === basic ? 600 : 1600)
    })
  }

  /** Calls come from three processes. Some run out of patience, and most are interrupted at some moment. */
  const churn = Effect.fnUntraced(function* (store, seed, stage, options) {
    const random = seeded(seed)
    const calls = yield* Effect.forEach([2, 10, 50], (lagMs) =>
      processOf(kind(store), lagMs, stage, { ...options, queue: random.int(2, 12), maxWait: random.pick([60, 400]) })
    )
    const seen = { started: 0, inside: 0, peak: 0 }
    const work = (millis) =>
      Effect.suspend(() => {
        seen.started++
        seen.peak = Math.max(seen.peak, ++seen.inside)
        return Effect.ensuring(
          after(millis),
          Effect.sync(() => seen.inside--)
        )
      })
    const fibers = yield* startMany(40, () => {
      const call = random.pick(calls)(work(random.int(1, 80)))
      const patience = random() < 0.7 ? random.int(0, 120) : 10_000
      return after(random.int(0, 300), Effect.timeoutOption(call, patience) as any)
    })
    for (let step = 0; step < 100 && fibers.some((fiber) => peek(fiber) === "pending"); step++) yield* advance(20)
    // This is too short for a forgotten place or lease to lapse.
    yield* advance(300)
    const odd = fibers.map(peek).filter((result) => /^(pending|defect)|store/i.test(String(result)))
    expect([odd, yield* pendingSleeps], `seed ${seed}`).toEqual([[], 0])
    return seen
  })
  const seeds = (name, body) =>
    scenario(name, function* () {
      for (let seed = 0; seed < 12; seed++) yield* body(yield* newStore, seed)
    })

  for (const [stage, options, limit] of [
    ["bulkhead", { concurrency: 3 }, 3],
    ["lock", {}, 1]
  ] as const) {
    seeds(`waiters that leave a ${stage} leak no lease, place or timer`, function* (store, seed) {
      const { peak } = yield* churn(store, seed, stage, options)
      const { held, rivals } = yield* store.acquireTurn({ ...id, stage }, limit, 1, { calls: [], lagMs: 0 })
      expect([held, rivals, peak > 0 && peak <= limit], `seed ${seed}`).toEqual([0, 0, true])
    })
  }

  for (const algorithm of ["token-bucket", "fixed-window", "sliding-window"]) {
    seeds(`waiters that leave a ${algorithm} leak no quota, place or timer`, function* (store, seed) {
      const limits = [rule(algorithm, 3, 100), rule("fixed-window", 1000, 3_600_000)]
      const options = { limits: limits.map(({ burst: _burst, ...limit }) => limit) }
      const { started } = yield* churn(store, seed, "rateLimit", options)
      const reply = yield* store.quota(id, limits, { _tag: "Check", cost: 3 })
      expect([reply.waitMs, reply.limits[1].used, started > 0], `seed ${seed}`).toEqual([0, started, true])
    })
  }

  scenario("waiters that all leave at once give up their place", function* (store) {
    const [a, b] = yield* Effect.forEach([10, 10], (lagMs) => processOf(kind(store), lagMs, "lock", {}))
    yield* start(a!(after(200)))
    const fibers = yield* startMany(5, () => b!(ok))
    yield* advance(100)
    yield* Fiber.interruptAll(fibers)
    yield* advance(150)
    expect([tally(fibers.map(peek)), (yield* store.acquire({ ...id, stage: "lock", holder: "x" }, 1, 1)).held]).toEqual(
      [{ interrupted: 5 }, 1]
    )
  })
})

describe.each([1, 10, 50])("on a link of %i ms, waiters get nine tenths of the limit", (lagMs) => {
  const within = (starts, from, to) => starts.filter((time) => time >= from && time < to).length

  for (const algorithm of algorithms) {
    scenario(`of a ${algorithm}`, function* (store) {
      const starts = yield* saturate(
        yield* processOf(store, lagMs, "rateLimit", { algorithm, limit: 200, per: 1000 }),
        300
      )
      yield* advance(4500)
      expect(within(starts, 1500, 4500)).toBeGreaterThanOrEqual(540)
      expect(within(starts, 1500, 4500)).toBeLessThanOrEqual(606)
    })
  }

  scenario("of a bulkhead", function* (store) {
    const starts = yield* saturate(yield* processOf(store, lagMs, "bulkhead", { concurrency: 5 }), 30, 20)
    yield* advance(6500)
    expect(within(starts, 500, 6500)).toBeGreaterThanOrEqual(1350)
    expect(within(starts, 500, 6500)).toBeLessThanOrEqual(1500)
  })
})

describe("a near and a far process each get at least 40%", () => {
  for (const [stage, options, workMs] of [
    ...algorithms.map((algorithm) => ["rateLimit", { algorithm, limit: 50, per: 1000 }, 0]),
    ["bulkhead", { concurrency: 1 }, 50],
    ["bulkhead", { concurrency: 4 }, 50],
    ["lock", {}, 50]
  ] as Array<any>) {
    scenario(`of a ${stage} with ${JSON.stringify(options)}`, function* (store) {
      const all = yield* Effect.forEach([1, 50], (lagMs) =>
        Effect.flatMap(processOf(store, lagMs, stage, options), (call) => saturate(call, 40, workMs))
      )
      yield* advance(16_000)
      const [near, far] = all.map((starts) => starts.filter((time) => time >= 2000).length) as [number, number]
      expect(Math.min(near, far) / (near + far), `${near} and ${far}`).toBeGreaterThanOrEqual(0.4)
    })
  }
})
