import { NodeRedis } from "@effect/platform-node"
import { describe, expect, it, onTestFinished, vi } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { Resilience } from "../../../src/index.ts"
import { RedisStoreLayer } from "../../../src/Store/Redis/index.ts"
import { storeConformance } from "../../../src/Testing/index.ts"
import { boom, caught, eventually, never, outcome, tags, virtualTime, watch } from "../../support/index.ts"
import { command, connect } from "./support.ts"
import { withRedis } from "./topology.ts"

const clientOf = async (library, ports) => {
  const { client, close } = await connect(library, ports)
  onTestFinished(close)
  return client
}

const conforms = (layerOf) => {
  for (const { name, run } of storeConformance)
    it(name, async () => expect(await Effect.runPromise(outcome(Effect.provide(run, await layerOf())))).toBeUndefined())
}

withRedis("a cluster", 3, ({ ports }) => {
  it("a client that does not look like a cluster's still gets each key decided", async () => {
    const real = await clientOf("ioredis", ports())
    const client = { evalsha: (...args) => real.evalsha(...args), eval: (...args) => real.eval(...args) }
    const policy = Resilience.toPromise(
      { rateLimit: { shared: true, limit: 1, per: "1h", onStoreError: "fail" } },
      { layer: RedisStoreLayer({ client, commandTimeout: "10s" }) }
    )
    await policy.health()
    expect(
      await Promise.all(
        ["a", "b", "c", "a"].map((key) => policy.execute(() => key, { key }).catch((error) => error.reason))
      )
    ).toEqual(["a", "b", "c", "limit"])
  })
  describe.each(["node-redis", "ioredis"])("conforms through %s", (library) =>
    conforms(async () =>
      RedisStoreLayer({ client: await clientOf(library, ports()), prefix: "{}", commandTimeout: "10s" })
    )
  )
})

withRedis("one Redis", 1, ({ ports, servers }) => {
  const redis = (...args) => command(ports()[0], ...args)
  const policyOf = async (spec, { client, extra = Layer.empty, onEvent, ...options }: any = {}): Promise<any> => {
    const layer = Layer.provideMerge(
      RedisStoreLayer({ client: client ?? (await clientOf("node-redis", ports())), commandTimeout: "10s", ...options }),
      extra
    )
    const policy = Resilience.toPromise(spec, { layer: layer as any, onEvent })
    onTestFinished(policy.dispose)
    return policy
  }

  describe.each(["node-redis", "ioredis"])("conforms through %s", (library) =>
    conforms(async () => RedisStoreLayer({ client: await clientOf(library, ports()), commandTimeout: "10s" }))
  )
  describe("conforms through Effect's Redis service", () =>
    conforms(() =>
      Layer.provide(
        RedisStoreLayer({ commandTimeout: "10s" }),
        NodeRedis.layer({ url: `redis://127.0.0.1:${ports()[0]}` })
      )
    ))

  it("keys have the documented form, and all expire", async () => {
    const shared = { shared: true }
    const policy = await policyOf(
      {
        name: "my api",
        cache: { ...shared, ttl: "Infinity" },
        lock: shared,
        circuitBreaker: shared,
        bulkhead: { ...shared, concurrency: 1 },
        rateLimit: { ...shared, limit: 1, per: "1h" }
      },
      { prefix: "app:prod" }
    )
    await policy.circuitBreaker.open({ key: "other", openFor: "Infinity" })
    const during = await policy.execute(() => redis("KEYS", "app:*"), { key: "a:{b}", cacheKey: "c" })
    const keys = [...new Set<string>([...during, ...(await redis("KEYS", "app:*"))])].sort()
    const id = "{my%0020api:a%003a%007bb%007d}"
    expect(keys.map((key) => key.replace("app:prod:v1:", ""))).toEqual([
      `bulkhead:${id}`,
      `bulkhead:${id}:token`,
      "cache:{my%0020api:0%003ac}",
      "circuits:{my%0020api:}",
      "circuits:{my%0020api:}:expiries",
      "circuits:{my%0020api:}:versions",
      `lock:${id}`,
      `lock:${id}:token`,
      `quota:${id}`
    ])
    for (const key of keys) expect(await redis("PTTL", key), key).not.toBe(-1)
  })

  it("state that is stored in the version 1 format opens whole", async () => {
    const now = Number((await redis("TIME"))[0]) * 1e6
    const hour = 3.6e9
    const doubles = (...values) => Buffer.from(Float64Array.from(values).buffer)
    await redis(
      "HSET",
      "v:v1:quota:{p:}",
      "times",
      doubles(now + hour, now + 2 * hour),
      "b1",
      doubles(4, now, 0, 0),
      "f2",
      doubles(5, now, 0, 0),
      "s3",
      doubles(6, now, 0, 1),
      "s3:0",
      doubles(now, 6)
    )
    await redis(
      "SET",
      "v:v1:cache:{p:0%003ak}",
      `${now} {"v":1,"ok":true,"value":{"id":7},"freshUntil":${(now + hour) / 1000}}`
    )
    await redis("ZADD", "v:v1:lock:{p:held}", now + hour, "holder")
    await redis("SET", "v:v1:lock:{p:}:token", now + hour)
    await redis(
      "HSET",
      "v:v1:circuits:{p:}",
      "eu",
      JSON.stringify({
        v: 1,
        round: now / 1000,
        open: { until: (now + hour) / 1000, reason: "failureRate" },
        trips: 2,
        successes: 0,
        failures: 0,
        probes: {},
        votes: {},
        holds: {}
      })
    )
    await redis("ZADD", "v:v1:circuits:{p:}:versions", now, "eu")
    await redis("ZADD", "v:v1:circuits:{p:}:expiries", now + hour, "eu")
    const limits = ["token-bucket", "fixed-window", "sliding-window"].map((algorithm) => ({
      algorithm,
      limit: 10,
      per: "30 days"
    }))
    const policy = await policyOf(
      {
        name: "p",
        cache: { shared: true, ttl: 1 },
        lock: { shared: true },
        circuitBreaker: { shared: true },
        rateLimit: { shared: true, limits }
      },
      { prefix: "v" }
    )
    const quota = await policy.rateLimiter.state()
    expect([quota.limits.map(({ remaining }) => remaining), quota.pausedForMs > 3e6]).toEqual([[6, 5, 4], true])
    await policy.rateLimiter.reset()
    expect([await policy.execute(never, { cacheKey: "k" }), (await policy.lock.state({ key: "held" })).held]).toEqual([
      { id: 7 },
      true
    ])
    expect(await policy.circuitBreaker.state({ key: "eu" })).toMatchObject({ _tag: "Open", reason: "failureRate" })
    expect(await policy.execute(({ fencingToken }) => fencingToken)).toBe(now + hour + 1)
  })

  it("a decision is one round trip, and a closed circuit makes none", async () => {
    const client = await clientOf("ioredis", ports())
    const sent = vi.spyOn(client, "evalsha")
    const policy = await policyOf(
      {
        name: "trips",
        circuitBreaker: { shared: true },
        rateLimit: {
          shared: true,
          limits: [
            { limit: 5, per: "1h" },
            { limit: 9, per: "2h" }
          ]
        }
      },
      { client }
    )
    for (let call = 0; call < 20; call++) await policy.execute(() => 1).catch(() => {})
    const [quota, polls] = ["quota", "circuits"].map((kind) =>
      sent.mock.calls.filter(([, , key]: any) => key.includes(`:${kind}:`))
    )
    expect([quota!.length, polls!.length < 10]).toEqual([20, true])
  })

  it("decisions made together share commands, each with its own answer", async () => {
    const client = await clientOf("ioredis", ports())
    const sent = vi.spyOn(client, "evalsha")
    const policy = await policyOf(
      { name: "together", rateLimit: { shared: true, limit: 3, per: "1h", onStoreError: "fail" } },
      { client }
    )
    await redis("SET", "resilience:v1:quota:{together:3}", "not a hash")
    await policy.health()
    const results = await Promise.all(
      Array.from({ length: 32 }, (_, index) =>
        policy.execute(() => "ok", { key: String(index % 4) }).catch((error) => error._tag)
      )
    )
    expect(results).toEqual(
      results.map((_, index) => (index % 4 === 3 ? "StoreError" : index < 12 ? "ok" : "RateLimitError"))
    )
    expect(sent).toHaveBeenCalledTimes(1)
  })

  it("a silent server costs one commandTimeout, is never a quota error, and recovery needs no restart", async () => {
    const time = await virtualTime()
    const events: Array<any> = []
    const policy = await policyOf(
      { name: "silent", rateLimit: { shared: true, limit: 9, per: "1h", onStoreError: "fail" } },
      { commandTimeout: 100, extra: time.layer, onEvent: (event) => events.push(event) }
    )
    await policy.execute(() => 1)
    servers[0].signal("SIGSTOP")
    try {
      const first = watch(policy.execute(() => 1))
      await time.advance(99)
      expect(first.state).toBe("pending")
      await time.advance(1)
      // The clock stands still from here, so these can only have failed at once.
      expect([first.error, await caught(policy.execute(() => 1))]).toMatchObject([
        { _tag: "StoreError", reason: "timeout" },
        { _tag: "StoreError", reason: "unavailable" }
      ])
    } finally {
      servers[0].signal("SIGCONT")
    }
    await eventually(() => policy.execute(() => 1))
    expect([...new Set(tags(events, /Store|Rejected/))]).toEqual(["StoreFailed", "StoreRecovered"])
  })

  it("a 1 s lease whose reply takes 1.2 s is not acquired", async () => {
    const client = await clientOf("ioredis", ports())
    const slow = {
      evalsha: (...args) => client.evalsha(...args),
      eval: (...args) =>
        client.eval(...args).then((reply) => new Promise((resolve) => setTimeout(resolve, 1200, reply)))
    }
    const policy = await policyOf({ name: "slow", lock: { shared: true, ttl: "1s" } }, { client: slow })
    expect(await caught(policy.execute(() => "ran"))).toMatchObject({ _tag: "LockError", reason: "store-failed" })
  })

  it("when the lease has lapsed and the job throws, its own error arrives and the next holder's lock is untouched", async () => {
    const spec = { name: "lapsed", lock: { shared: true, ttl: "1h" } }
    const [first, second] = [await policyOf(spec), await policyOf(spec)]
    const job = async () => {
      await redis("DEL", "resilience:v1:lock:{lapsed:}")
      await new Promise((resolve) => watch(second.execute(() => (resolve(1), never()))))
      throw boom
    }
    expect([await caught(first.execute(job)), (await first.lock.state()).held]).toEqual([boom, true])
  })

  it("a lease that vanishes aborts the work with a typed error", async () => {
    const policy = await policyOf({ name: "lost", lock: { shared: true, ttl: "1s" } })
    let signal
    const error = await caught(
      policy.execute((context) => ((signal = context.signal), redis("DEL", "resilience:v1:lock:{lost:}").then(never)))
    )
    expect([error.reason, signal.reason]).toEqual(["lease-lost", error])
  })

  it("a cache entry that cannot be decoded is a miss, and is replaced", async () => {
    const policy = await policyOf({ name: "junk", cache: { shared: true, ttl: "1h" } })
    for (const junk of ["", "nonsense", "12 {", `${"9".repeat(40)} null`]) {
      await redis("SET", "resilience:v1:cache:{junk:0%003ak}", junk)
      expect([
        await policy.execute(() => `new ${junk}`, { cacheKey: "k" }),
        await policy.execute(() => "again", { cacheKey: "k" })
      ]).toEqual([`new ${junk}`, `new ${junk}`])
    }
  })
})
