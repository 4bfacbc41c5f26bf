import { Effect, Layer } from "effect"
import { describe, expect, it, vi } from "vitest"
import { scripts } from "../../../src/Store/Redis/lua/index.ts"
import { caught, eventually, tally, turn, virtualTime, watch } from "../../support/index.ts"
import { conformanceFailures, rule } from "../support.ts"
import { clientOf, layerOf, libraries, linkOf, policyOf, storeOf } from "./stores.ts"
import { command } from "./support.ts"
import { withRedis } from "./topology.ts"

withRedis("a connection to one Redis", 1, ({ ports }) => {
  const redis = (...args) => command(ports()[0], ...args)
  let names = 0
  const newId = () => ({ name: `name-${names++}`, key: "" })
  const limits = [rule("fixed-window", 10, 3_600_000)]

  /** A store behind a link, and `used`, which reads its quota directly. With `time`, only that makes commands time out. */
  const setUp = async (library, time?) => {
    const [link, id] = [await linkOf(ports()[0]), newId()]
    const client = await clientOf(library, [link.port])
    const layer = time ? Layer.provideMerge(layerOf(client, { commandTimeout: 100 }), time.layer) : layerOf(client)
    const direct = await storeOf(layerOf(await clientOf("ioredis", ports())))
    const used = async () => (await direct.quota(id, limits, { _tag: "Check", cost: 0 })).limits[0].used
    await used()
    return { client, id, layer, link, used }
  }

  describe.each(libraries)("through %s", (library) => {
    const method = library === "ioredis" ? "evalsha" : "evalSha"

    it("conforms on a link of 10 ms", async () => {
      const client = await clientOf(library, [(await linkOf(ports()[0], 10)).port])
      expect(await Effect.runPromise(Effect.provide(conformanceFailures, layerOf(client)))).toEqual([])
    })

    const limiter = async () => {
      const rateLimit = { shared: true, limit: 5000, per: "30 days", algorithm: "fixed-window", onStoreError: "fail" }
      const client = await clientOf(library, ports())
      const layer = layerOf(client, { commandTimeout: 500 })
      const { events, policy } = policyOf({ name: newId().name, rateLimit }, layer)
      await policy.health()
      return { client, events, call: () => policy.execute(() => "ok").catch((error) => error._tag) }
    }

    it("a stall of this process is no outage", async () => {
      const { call, client, events } = await limiter()
      await call()
      const send = client[method].bind(client)
      // It stalls with the command under way, and timers run before the answer is read.
      vi.spyOn(client, method).mockImplementationOnce(async (...args) => {
        await turn()
        const reply = send(...args)
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 700)
        return reply
      })
      expect([await call(), await call(), events]).toEqual(["ok", "ok", []])
    })

    it("a burst of 20,000 calls is no outage", async () => {
      const { call, events } = await limiter()
      const results = await Promise.all(Array.from({ length: 20_000 }, call))
      expect([tally(results), events]).toEqual([{ ok: 5000, RateLimitError: 15_000 }, []])
    })

    it("a burst on a server that has loaded no scripts is no outage", async () => {
      const client = await clientOf(library, ports())
      const store = await storeOf(layerOf(client, { commandTimeout: 500 }))
      await redis("SCRIPT", "FLUSH")
      // Answers come in order, 20 ms apart, so for longer than the timeout they all say NOSCRIPT.
      let last: Promise<unknown> = Promise.resolve()
      for (const name of [method, "eval"]) {
        const send = client[name].bind(client)
        vi.spyOn(client, name).mockImplementation((...args) => {
          const reply = send(...args)
          last = Promise.allSettled([last, reply]).then(() => new Promise((resolve) => setTimeout(resolve, 20)))
          return last.then(() => reply)
        })
      }
      const ids = Array.from({ length: 40 }, newId)
      const written = await Promise.all(ids.map((id) => store.writeEntry(id, "value", 60_000, Infinity)))
      expect(written).toEqual(ids.map(() => true))
      expect(client.eval.mock.calls.length).toBeGreaterThanOrEqual(40)
    })

    it.each(["late", "lost"])("a take whose answer is %s is refunded", async (fate) => {
      const time = await virtualTime()
      const { client, id, layer, link, used } = await setUp(library, time)
      const rateLimit = { shared: true, algorithm: "fixed-window", limit: 10, per: "1h", onStoreError: "fail" }
      const { policy } = policyOf({ name: id.name, rateLimit }, layer)
      await policy.execute(() => 1)
      const gate = Promise.withResolvers<void>()
      const send = client[method].bind(client)
      if (fate === "lost") link.isMute = true
      else vi.spyOn(client, method).mockImplementation((...args) => send(...args).finally(() => gate.promise))
      const call = caught(policy.execute(() => 1, { cost: 3 }))
      await eventually(async () => expect(await used()).toBe(4))
      await time.advance(100)
      expect(await call).toMatchObject({ _tag: "StoreError", reason: "timeout" })
      gate.resolve()
      link.isMute = false
      if (fate === "lost") link.cut()
      await eventually(async () => expect(await used()).toBe(1))
    })

    it("a release that overtakes its acquire leaves nothing", async () => {
      const time = await virtualTime()
      const { client, id, layer } = await setUp(library, time)
      const { policy } = policyOf({ name: id.name, lock: { shared: true, ttl: "1h" } }, layer)
      const key = `resilience:v1:lock:{${id.name}:}`
      await policy.health()
      const [send, gate] = [client.eval.bind(client), Promise.withResolvers<void>()]
      const sent = vi.spyOn(client, "eval").mockImplementationOnce((...args) => gate.promise.then(() => send(...args)))
      const call = watch(policy.execute(() => "ran"))
      await eventually(() => expect(sent).toHaveBeenCalled())
      await time.advance(40)
      // The answer to a ping shows that the server is up, so the release is sent at once.
      await client.ping()
      await eventually(async () => (await time.advance(20), expect(call.error?.reason).toBe("store-failed")))
      await eventually(() => expect(sent.mock.calls.flat()).toContain(scripts.release))
      await client.ping()
      gate.resolve()
      await eventually(async () => expect(await redis("EXISTS", `${key}:token`)).toBe(1))
      await eventually(async () => expect(await redis("ZCARD", key)).toBe(0))
    })
  })

  const calls = Array.from({ length: 2 }, () => ({ costs: [1], patienceMs: 0 }))
  it.each([
    ["take", (store, id) => store.quota(id, limits, { _tag: "Take", cost: 2 }), 7],
    ["turn", (store, id) => store.takeTurn(id, limits, { place: "a", calls, lagMs: 0 }), 7],
    ["refund", (store, id, takenAt) => store.quota(id, limits, { _tag: "Refund", cost: 2, takenAt }), 3]
  ])("a %s that ioredis sends again counts once", async (_, act, expected) => {
    const { id, layer, link, used } = await setUp("ioredis")
    const store = await storeOf(layer)
    const { now } = await store.quota(id, limits, { _tag: "Take", cost: 5 })
    link.isMute = true
    const reply = act(store, id, now)
    await eventually(async () => expect(await used()).toBe(expected))
    link.cut()
    link.isMute = false
    expect([(await reply).limits[0].used, await used()]).toEqual([expected, expected])
  })
})
