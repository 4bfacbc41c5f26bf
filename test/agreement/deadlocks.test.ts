import { Effect, Layer } from "effect"
import { describe, expect, it } from "vitest"
import { MemoryStoreLayer, Resilience } from "../../src/index.ts"
import { turn, virtualTime, watch } from "../support/index.ts"

/** `call(a, b)` takes 10 ms with the options `a`, and then makes a nested call with the options `b`. */
const setUp = async (spec) => {
  const time = await virtualTime()
  const client = Resilience.toPromise(spec, { layer: Layer.provideMerge(MemoryStoreLayer, time.layer) })
  const work = { running: 0, most: 0 }
  const call = (options, ...inner) =>
    client.execute(async ({ signal }) => {
      work.most = Math.max(work.most, ++work.running)
      await time.sleep(10)
      work.running--
      return inner.length === 0 ? "done" : call({ ...inner[0], signal }, ...inner.slice(1))
    }, options)
  const run = async (millis = 400) => {
    for (let passed = 0; passed < millis; passed += 5) await time.advance(5)
    await turn()
  }
  const outcomes = async (...calls) => {
    const seen = calls.map(watch)
    await run()
    return seen.map(({ error, state, value }) => value ?? (/deadlock/.test(error?.message) ? "deadlock" : state))
  }
  return { call, client, outcomes, run, time, work }
}

describe.each([false, true])("with shared: %s", (shared) => {
  const bulkhead = (concurrency) => ({ concurrency, queue: 20, shared })

  it("two calls that take two locks in opposite orders lose one", async () => {
    const { call, outcomes } = await setUp({ lock: { shared } })
    const [a, b] = [{ lockKey: "a" }, { lockKey: "b" }]
    expect(await outcomes(call(a, b), call(b, a))).toEqual(["done", "deadlock"])
  })

  it("a chain of waits that is no circle loses none", async () => {
    const { call, outcomes } = await setUp({ lock: { shared } })
    const [a, b, c] = [{ lockKey: "a" }, { lockKey: "b" }, { lockKey: "c" }]
    expect(await outcomes(call(a, b), call(b, c), call(c))).toEqual(["done", "done", "done"])
  })

  it("a nested call does not wait for a lock whose holder waits for the caller's permit", async () => {
    const { call, outcomes } = await setUp({ lock: { shared }, bulkhead: bulkhead(1) })
    expect(await outcomes(call({ lockKey: "a" }, { lockKey: "b" }), call({ lockKey: "b" }))).toEqual([
      "deadlock",
      "done"
    ])
  })

  it("it waits if another permit will come free", async () => {
    const { call, outcomes } = await setUp({ lock: { shared }, bulkhead: bulkhead(2) })
    const calls = [call({ lockKey: "a" }, { lockKey: "b" }), call({ lockKey: "c" }), call({ lockKey: "b" })]
    expect(await outcomes(...calls)).toEqual(["done", "done", "done"])
  })

  it("a nested call does not wait for a run that waits for the caller's permit", async () => {
    const { call, outcomes } = await setUp({ singleFlight: true, bulkhead: bulkhead(1) })
    expect(await outcomes(call({}, { cacheKey: "k" }), call({ cacheKey: "k" }))).toEqual(["deadlock", "done"])
  })

  it("nor for one that waits for the caller's lock: it runs separately", async () => {
    const { call, outcomes } = await setUp({ singleFlight: true, lock: { shared } })
    const calls = [call({ lockKey: "a" }, { cacheKey: "k", lockKey: "b" }), call({ cacheKey: "k", lockKey: "a" })]
    expect(await outcomes(...calls)).toEqual(["done", "done"])
  })

  it("a nested call passes a heavy waiter that needs its caller's permit", async () => {
    const { call, outcomes } = await setUp({ bulkhead: bulkhead(2) })
    expect(await outcomes(call({}, {}), call({ permits: 2 }))).toEqual(["done", "done"])
  })

  it("a light nested call passes a heavy one", async () => {
    const { call, outcomes } = await setUp({ bulkhead: bulkhead(3) })
    expect(await outcomes(call({}, { permits: 2 }), call({}, {}))).toEqual(["done", "done"])
  })

  it.each([
    ["lock", {}, 1],
    ["bulkhead", { concurrency: 2, queue: 20 }, 2]
  ])("a %s keeps its holders when shared changes", async (stage, options, limit) => {
    const { call, client, outcomes, time, work } = await setUp({ [stage]: { ...options, shared } })
    const three = () => [1, 2, 3].map(() => call({ lockKey: "k".repeat(1000), key: "k" }))
    const before = three()
    await time.advance(1)
    await client.reconfigure({ [stage]: { ...options, shared: !shared } })
    expect(await outcomes(...before, ...three())).toEqual(Array(6).fill("done"))
    expect(work.most).toBe(limit)
  })
})

it("a second deadlock is found once the first is over", async () => {
  const { call, client, outcomes, time } = await setUp({ bulkhead: { concurrency: 3 } })
  const holder = (millis, options) =>
    client.execute(({ signal }) => time.sleep(millis).then(() => call({ ...options, signal })))
  const holders = [holder(50, {}), holder(5, { cacheKey: "x" })]
  await time.advance(1)
  await client.reconfigure({ singleFlight: true, bulkhead: { concurrency: 1, queue: 3 } })
  expect(await outcomes(...holders, call({ cacheKey: "x" }))).toEqual(["deadlock", "deadlock", "done"])
})

it("a shared bulkhead refuses a waiter whose permits no longer fit", async () => {
  const { call, client, outcomes, time } = await setUp({ bulkhead: { shared: true, concurrency: 3, queue: 20 } })
  const calls = outcomes(call({ permits: 2 }), call({ permits: 2 }))
  await time.advance(1)
  await client.reconfigure({ bulkhead: { shared: true, concurrency: 1, queue: 20 } })
  expect(await calls).toEqual(["done", "rejected"])
})

it("two loads that ask for each other's key both end, and leave their keys usable", async () => {
  const { call, client, outcomes } = await setUp({ cache: { ttl: 1000 } })
  const [a, b] = [{ cacheKey: "a" }, { cacheKey: "b" }]
  expect(await outcomes(call(a, b), call(b, a))).toEqual(["done", "done"])
  expect(await client.cache.state()).toEqual({ size: 2, running: 0 })
})

it.each([[["a"]], [["a", "b"]]])("loads that would ask for each other without end fail, from %j", async (keys) => {
  const { client, outcomes, time } = await setUp({ cache: { ttl: 1000 }, retry: true })
  const load = (cacheKey, signal?) =>
    client.execute((own) => time.sleep(5).then(() => load(cacheKey === "a" ? "b" : "a", own.signal)), {
      cacheKey,
      signal
    })
  expect(await outcomes(...keys.map((key) => load(key)))).toEqual(keys.map(() => "deadlock"))
})

describe("in Effect, a nested reportCost", () => {
  const limiter = () =>
    Resilience.standard({ rateLimit: { limit: 1000, per: "1 hour", unit: "tokens", algorithm: "sliding-window" } })
  const report = (tokens) => Resilience.reportCost({ tokens })
  const spent = async (policy) => 1000 - (await Effect.runPromise<any, any>(policy.rateLimiter.state())).remaining
  const cost = { tokens: 50 }

  it("leaves the outer call's cost alone on the same limiter", async () => {
    const model = limiter()
    await Effect.runPromise(model(model(report(10), { cost }), { cost }))
    expect(await spent(model)).toBe(60)
  })

  it("does not replace what the outer call has reported to another limiter", async () => {
    const [outer, inner] = [limiter(), limiter()]
    await Effect.runPromise(outer(Effect.andThen(report(900), inner(report(10), { cost })), { cost }))
    expect([await spent(outer), await spent(inner)]).toEqual([900, 10])
  })
})
