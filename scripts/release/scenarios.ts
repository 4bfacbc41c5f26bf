/** What two builds on one store must share. Each scenario runs with either build as `a`. */
import assert from "node:assert/strict"
import { setTimeout as sleep } from "node:timers/promises"
import type { Spec, SpecClient } from "effect-resilience"

/** Makes a client of the spec in each build. */
export type Pair = (spec: Spec) => readonly [a: SpecClient, b: SpecClient]
export type Scenario = (pair: Pair) => Promise<void>

const shared = { shared: true, onStoreError: "fail" } as const
const breaker = { consecutiveFailures: 2, openFor: "1h" }
/** Long enough for the SQL store to hash it. */
const longKey = "k".repeat(220)

const until = async (what: string, holds: () => Promise<boolean>): Promise<void> => {
  for (const end = Date.now() + 20_000; !(await holds()); await sleep(10))
    assert.ok(Date.now() < end, `Gave up waiting until ${what}`)
}

/** "ok", or the reason for the rejection. */
const call = (client: SpecClient, key?: string): Promise<unknown> =>
  client.execute(() => "ok", { key }).catch((error: { reason?: string }) => error.reason ?? Promise.reject(error))

const fail = (client: SpecClient, key?: string): Promise<void> =>
  assert.rejects(
    client.execute(() => Promise.reject(new Error("boom")), { key }),
    /boom/
  )

const times = <A>(count: number, run: () => Promise<A>): Promise<Array<A>> =>
  Promise.all(Array.from({ length: count }, run))

const admitted = async (client: SpecClient, calls: number, key?: string): Promise<number> =>
  (await times(calls, () => call(client, key))).filter((result) => result === "ok").length

const quota =
  (algorithm: "token-bucket" | "leaky-bucket" | "fixed-window" | "sliding-window"): Scenario =>
  async (pair) => {
    const [a, b] = pair({ rateLimit: { algorithm, limit: 20, per: "365 days", ...shared } })
    // A leaky bucket spaces its calls, so its limit at any one time is 1.
    const [limit, first] = algorithm === "leaky-bucket" ? [1, 1] : [20, 8]
    assert.deepEqual(
      [await admitted(a, first), await admitted(b, 30), await admitted(a, 30)],
      [first, limit - first, 0]
    )
    const [byA, byB] = await Promise.all([admitted(a, 30, longKey), admitted(b, 30, longKey)])
    assert.equal(byA + byB, limit)
  }

const lock: Scenario = async (pair) => {
  const [a, b] = pair({ lock: { shared: true, ttl: "1h" } })
  const tokens: Array<number> = []
  let holders = 0
  const hold = (client: SpecClient, work: () => Promise<unknown>) =>
    client.execute(async ({ fencingToken }) => {
      assert.equal(++holders, 1, "The lock has two holders")
      tokens.push(fencingToken!)
      await work().finally(() => holders--)
    })
  for (const [holder, other] of [
    [a, b],
    [b, a],
    [a, b]
  ] as const)
    await hold(holder, async () => assert.ok((await other.lock.state()).held, "The other build sees a free lock"))
  await times(10, () => Promise.all([hold(a, () => sleep(2)), hold(b, () => sleep(2))]))
  assert.deepEqual(
    tokens,
    [...new Set(tokens)].sort((x, y) => x - y)
  )
}

const bulkhead: Scenario = async (pair) => {
  const [a, b] = pair({ bulkhead: { concurrency: 3, queue: 0, ttl: "1h", ...shared } })
  const releases = [await a.bulkhead.acquire(), await a.bulkhead.acquire(), await b.bulkhead.acquire()]
  assert.deepEqual([await call(a), await call(b)], ["full", "full"])
  await releases[0]!()
  await until("the permit reaches the other build", async () => (await call(b)) === "ok")
  for (const release of releases.slice(1)) await release()
}

const cache: Scenario = async (pair) => {
  const [a, b] = pair({ cache: { ttl: "1h", version: "7", ...shared } })
  const key = "user:{é}"
  const read = (client: SpecClient, fresh: unknown) => client.execute(() => fresh, { cacheKey: key })
  const value = { id: 1, tags: ["x", null] }
  await read(a, value)
  assert.deepEqual(await read(b, "missed"), value)
  await b.cache.invalidate({ key })
  assert.deepEqual([await read(a, "second"), await read(b, "missed")], ["second", "second"])
  await a.cache.set("third", { key })
  assert.equal(await read(b, "missed"), "third")
}

const circuit: Scenario = async (pair) => {
  const [a, b] = pair({ circuitBreaker: { ...breaker, ...shared } })
  assert.deepEqual([await call(a), await call(b)], ["ok", "ok"])
  await times(2, () => fail(a))
  await until("the trip reaches the other build", async () => (await call(b)) === "open")
  assert.equal(await call(a), "open")
  await b.circuitBreaker.reset()
  await until("the reset reaches the other build", async () => (await call(a)) === "ok")
}

export const sharing: Record<string, Scenario> = {
  "token-bucket": quota("token-bucket"),
  "leaky-bucket": quota("leaky-bucket"),
  "fixed-window": quota("fixed-window"),
  "sliding-window": quota("sliding-window"),
  lock,
  bulkhead,
  cache,
  circuit
}

/** Only from the release to today's build: a release need not read what a later one saves. */
export const snapshot: Scenario = async (pair) => {
  const [a, b] = pair({ circuitBreaker: breaker })
  await times(2, () => fail(a, "tripped"))
  await a.circuitBreaker.open({ key: "held", openFor: Infinity })
  await fail(a, "failing")
  await b.circuitBreaker.restore(JSON.parse(JSON.stringify(await a.circuitBreaker.snapshot())))
  await fail(b, "failing")
  const results = await Promise.all(["tripped", "held", "failing", "other"].map((key) => call(b, key)))
  assert.deepEqual(results, ["open", "open", "open", "ok"])
}
