import { describe, expect, it } from "vitest"
import { algorithms, rule } from "../../support.ts"
import { clientOf, layerOf, storeOf } from "../stores.ts"
import { withRedis } from "../topology.ts"

const HOUR = 3_600_000
const take = { _tag: "Take", cost: 1 }

withRedis("takes after a key's first", 1, ({ ports }) =>
  describe.each(algorithms.filter((each) => each !== "leaky-bucket"))("of a %s", (algorithm) => {
    const limits = [rule(algorithm, 100, 100 * HOUR)]

    it("keep the key until all that is spent has lapsed", async () => {
      const client = await clientOf("ioredis", ports())
      const store = await storeOf(layerOf(client))
      for (let count = 1; count <= 30; count++) {
        const reply = await store.quota({ name: "kept", key: algorithm }, limits, take)
        const ttl = await client.pttl(`resilience:v1:quota:{kept:${algorithm}}`)
        expect(ttl).toBeGreaterThan(reply.limits[0].resetAfterMs - 60_000)
      }
    })

    it("are refused after a debt of any size", async () => {
      const store = await storeOf(layerOf(await clientOf("ioredis", ports())))
      const id = { name: "debt", key: algorithm }
      await store.adjust(id, limits, [1e15], (await store.quota(id, limits, take)).now)
      const { limits: usage, waitMs } = await store.quota(id, limits, take)
      expect(Math.min(waitMs, usage[0].resetAfterMs)).toBeGreaterThan(99 * HOUR)
    })

    it("are charged once, though each is sent twice", async () => {
      const client = await clientOf("ioredis", ports())
      const twice =
        (method) =>
        (...args) =>
          client[method](...args).then(() => client[method](...args))
      const store = await storeOf(layerOf({ evalsha: twice("evalsha"), eval: twice("eval") }))
      for (let count = 1; count <= 30; count++) {
        const reply = await store.quota({ name: "twice", key: algorithm }, limits, take)
        expect(reply.limits[0].used).toBeCloseTo(count, 1)
      }
    })
  })
)
