import { spawnSync } from "node:child_process"
import { Effect, Layer } from "effect"
import { describe, expect, it } from "vitest"
import { MemoryStoreLayer, Resilience, Spec, Store, StoreError } from "../src/index.ts"
import { KeyTable } from "../src/internal/collections/keyTable.ts"
import { shortKey } from "../src/internal/text/text.ts"
import { chart, simulate } from "../src/Testing/index.ts"
import { boom, caught } from "./support/index.ts"

const long = (end) => `${"k".repeat(1000)}${end}`
const doubled = (leaf) => Array.from({ length: 30 }).reduce((inner) => [inner, inner], leaf)

describe("a long key", () => {
  it("has state of its own, which its short form cannot reach", async () => {
    const client = Resilience.toPromise({ rateLimit: { limit: 1, per: "1h" } })
    const ask = (key) => client.execute(() => "ok", { key }).catch(({ reason }) => reason)
    const keys = [long("a"), long("b"), long("\ud800"), long("\ud801"), shortKey(long("a"))]
    expect(await Promise.all([...keys, ...keys].map(ask))).toEqual([
      ...keys.map(() => "ok"),
      ...keys.map(() => "limit")
    ])
  })

  it("is held short by any table, and a shared limiter still goes on from its quota in an outage", async () => {
    const table = new KeyTable(() => false)
    table.add(long("a"), 0, 10, () => 1)
    expect([[...table.entries.keys()], table.entries.get(long("a"))]).toEqual([[shortKey(long("a"))], 1])

    let isDown = false
    const down = Effect.fail(new StoreError({ reason: "unavailable", message: "down" }))
    const flaky = Effect.map(Store, (store) => {
      const guard =
        (name) =>
        (...args) =>
          isDown ? down : store[name](...args)
      return { ...store, quota: guard("quota"), takeTurn: guard("takeTurn") }
    })
    const layer = Layer.provide(Layer.effect(Store, flaky), MemoryStoreLayer)
    const client = Resilience.toPromise({ rateLimit: { limit: 1, per: "1h", shared: true } }, { layer })
    const ask = (end) => client.execute(() => "ok", { key: long(end) }).catch(({ reason }) => reason)
    await ask("a")
    isDown = true
    expect([await ask("a"), await ask("b"), await ask("b")]).toEqual(["limit", "ok", "limit"])
  })

  it("is found by controls, and after a snapshot of either form is restored", async () => {
    const make = () => Resilience.toPromise({ circuitBreaker: { consecutiveFailures: 1, openFor: "1h" } })
    const [first, key] = [make(), long("a")]
    await caught(first.execute(() => Promise.reject(boom), { key }))
    const saved = await first.circuitBreaker.snapshot()
    expect(saved.circuits.map((circuit) => circuit.key.length)).toEqual([257])
    for (const snapshot of [saved, { ...saved, circuits: [{ ...saved.circuits[0]!, key }] }]) {
      const next = make()
      await next.circuitBreaker.restore(snapshot)
      expect((await next.circuitBreaker.state({ key }))._tag).toBe("Open")
    }
  })
})

it("only the latest circuits to fail keep their whole error", async () => {
  const client = Resilience.toPromise({ circuitBreaker: true })
  const error = Object.assign(new RangeError("500"), { body: "large" })
  for (let key = 0; key <= 32; key++) await caught(client.execute(() => Promise.reject(error), { key: String(key) }))
  const [old, recent] = await Promise.all(["0", "1"].map((key) => client.circuitBreaker.state({ key })))
  expect({ ...(old!.lastFailure as object) }).toEqual({ name: "RangeError", message: "500" })
  expect(recent!.lastFailure).toBe(error)
})

describe("a cache's maxSize", () => {
  const cacheOf = (options) => {
    const client: any = Resilience.toPromise({ cache: { ttl: "1h", ...options } })
    const put = (cacheKey, value) => client.execute(() => value, { cacheKey })
    return { client, put, size: async () => (await client.cache.state()).size }
  }

  it("drops the least recently used, and does not keep what cannot fit", async () => {
    const { put, size } = cacheOf({ maxSize: 10, sizeOf: (value) => value })
    for (const [key, value] of [
      ["a", 4],
      ["b", 4],
      ["a", 0],
      ["c", 4],
      ["d", 11]
    ])
      await put(key, value)
    expect([await size(), await put("a", 0), await put("c", 0), await put("b", 0), await put("d", 0)]).toEqual([
      2, 4, 4, 0, 0
    ])
  })

  it("frees what is invalidated, and applies to old entries when it is configured", async () => {
    const { client, put, size } = cacheOf({})
    for (const key of "abc") await put(key, { rows: [new Uint8Array(1000), new Map([[1, "x".repeat(1000)]])] })
    await client.cache.reconfigure({ maxSize: 5000 })
    expect(await size()).toBe(2)
    await client.cache.invalidate({ key: "c" })
    await put("d", "x".repeat(2000))
    await put("e", doubled(1))
    expect(await size()).toBe(3)
  })

  it("counts the names of properties", async () => {
    const { put, size } = cacheOf({ maxSize: 500 })
    await put("a", { [long("a")]: true })
    expect(await size()).toBe(0)
  })

  it("refuses a sizeOf that gives no size, or has no maxSize", async () => {
    await expect(cacheOf({ maxSize: 5, sizeOf: () => NaN }).put("a", 1)).rejects.toThrow("cache.sizeOf")
    expect(() => cacheOf({ sizeOf: () => 1 })).toThrow("Missing option cache.maxSize")
  })
})

it("shared references are read once", async () => {
  let runs = 0
  const wrapped = Resilience.toPromise({ cache: { ttl: "1h" } }).wrap(async (_nested: unknown) => ++runs)
  expect([await wrapped(doubled(1)), await wrapped(doubled(2)), await wrapped(doubled(1))]).toEqual([1, 2, 1])
  expect(() => Spec.decode({ retry: { retries: doubled(1) } })).toThrow("retry.retries = [[[")
})

it("users' text is clipped between characters, and a chart stays valid", async () => {
  const { message } = await caught((async () => Spec.decode({ ["😀".repeat(1e6)]: 1 }))())
  expect([message.length < 1000, message.isWellFormed()]).toEqual([true, true])
  expect(chart({ "\uffff": await simulate({ duration: "1s", arrivalRate: 5 }) })).not.toContain("\uffff")
})

it("simulate refuses a run that cannot fit", async () => {
  for (const load of [{ arrivalRate: 1e9 }, { bursts: { size: 1e9 } }, { changes: [{ at: 5, arrivalRate: 1e9 }] }])
    await expect(simulate({ duration: "1s", arrivalRate: 1, ...load })).rejects.toThrow("at most 20,000,000 calls")
})

it("gigabytes of keys, errors, results and arguments pass through a heap of 256 MB", () => {
  const program = `
    import { Resilience } from "effect-resilience"
    const text = (index, length) => Buffer.alloc(length, index + " ").toString("latin1")
    const client = Resilience.toPromise({
      cache: { ttl: "1h", capacity: 100000, maxSize: 2e7 },
      retry: { retries: 0, budget: true },
      throttle: true,
      circuitBreaker: { windowCalls: 10000 },
      bulkhead: { concurrency: 5 },
      rateLimit: { limit: 100, per: "1h" }
    }, { telemetry: { metrics: true, health: true } })
    const lengthOf = client.wrap(async (argument) => argument.length)
    for (let index = 0; index < 5000; index++) {
      const key = text(index, 1e5)
      await client.execute(() => text(index, 1e5), { key, cacheKey: key })
      await client.execute(() => Promise.reject(new Error(text(index, 1e5))), { key }).catch(() => {})
      const slice = text(index, 1e5).slice(0, 40)
      await client.execute(() => 1, { key: slice, cacheKey: slice })
      if (index < 90) await lengthOf(text(index, 4e6))
    }
    gc()
    const { external, heapUsed } = process.memoryUsage()
    console.log((await client.health()).policies[0].stages.circuitBreaker.keys, heapUsed + external < 2e8)`
  const flags = ["--expose-gc", "--max-old-space-size=256", "--input-type=module", "--eval", program]
  const { stderr, stdout } = spawnSync(process.execPath, flags, { encoding: "utf8", env: {} })
  expect([stdout.trim(), stderr]).toEqual(["10001 true", ""])
}, 120_000)
