import { expect, it } from "vitest"
import { eventually, seeded } from "../../support/index.ts"
import { rule } from "../support.ts"
import { clientOf, layerOf, onClock, policyOf, storeOf } from "./stores.ts"
import { command } from "./support.ts"
import { withRedis } from "./topology.ts"

const take = { _tag: "Take", cost: 1 }
const HOUR = 3_600_000

withRedis("quotas in Redis", 1, ({ ports }) => {
  const redis = (...args) => command(ports()[0], ...args)
  const keyOf = (name) => `resilience:v1:quota:{${name}:}`

  it.each([
    ["a take that fits at once clears one step", take, 1, 3501],
    ["a take of the whole limit goes on until it fits", { _tag: "Take", cost: 4500 }, 5, 4500],
    ["a check goes on until it knows", { _tag: "Check", cost: 1 }, 5, 0]
  ])("a sliding log of 4,500 old calls is cleared 1,000 at a time: %s", async (_, action, scripts, used) => {
    let now = 1e9
    const [id, limits] = [{ name: `log-${scripts}-${used}`, key: "" }, [rule("sliding-window", 4500, HOUR)]]
    const client = await clientOf("ioredis", ports())
    const timed = onClock(client, () => now)
    const commands: Array<{ cleared: number; all: number }> = []
    const logged = async () => (await client.hkeys(keyOf(id.name))).filter((field) => /^s\d+:/.test(field))
    const counted = async (script, ...args) => {
      const before = await logged()
      await client.config("RESETSTAT")
      const reply = await timed.eval(script, ...args)
      const stats = [...(await client.info("commandstats")).matchAll(/cmdstat_(\w+):calls=(\d+)/g)]
      const all = stats.reduce((sum, [, , calls]) => sum + Number(calls), 0)
      const after = new Set(await logged())
      commands.push({ all, cleared: before.filter((field) => !after.has(field)).length })
      return reply
    }
    const [filler, store] = [await storeOf(layerOf(timed)), await storeOf(layerOf({ ...timed, eval: counted }))]
    await Promise.all(Array.from({ length: 4500 }, () => filler.quota(id, limits, take)))
    now += 2 * HOUR
    const reply = await store.quota(id, limits, action)
    expect([reply.waitMs, reply.limits[0].used]).toEqual([0, used])
    expect(commands.map(({ cleared }) => cleared)).toEqual([1000, 1000, 1000, 1000, 500].slice(0, scripts))
    expect(Math.max(...commands.map(({ all }) => all))).toBeLessThan(2300)
  })

  it.each(["token-bucket", "fixed-window", "sliding-window"])(
    "a longer per keeps what a %s has spent, with no further call",
    async (algorithm) => {
      const { policy } = policyOf(
        { name: algorithm, rateLimit: { shared: true, algorithm, limit: 2, per: "1 min", onStoreError: "fail" } },
        layerOf(await clientOf("ioredis", ports()))
      )
      await policy.execute(() => 1, { cost: 2 })
      expect(await redis("PTTL", keyOf(algorithm))).toBeLessThan(70_000)
      await policy.rateLimiter.reconfigure({ per: "10h" })
      await eventually(async () => expect(await redis("PTTL", keyOf(algorithm))).toBeGreaterThan(5 * HOUR))
      expect(await policy.execute(() => 1).catch((error) => error.reason)).toBe("limit")
    }
  )

  it.each([
    ["in order", 1],
    ["that overlap", 4]
  ])("a sliding log stays near its limit through 2,000 refunded calls %s, behind a live one", async (name, atOnce) => {
    let now = 1e9
    const random = seeded(atOnce)
    const client = await clientOf("ioredis", ports())
    const store = await storeOf(layerOf(onClock(client, () => now)))
    const [id, limits] = [{ name: name.replace(" ", "-"), key: "" }, [rule("sliding-window", 5, HOUR)]]
    const act = (action) => ((now += random.int(1, 5000) / 1000), store.quota(id, limits, action))
    const pinnedAt = (await act(take)).now
    const running: Array<number> = []
    let largest = 0
    for (let call = 0; call < 2000; call++) {
      const reply = await act(take)
      running.push(reply.now)
      expect([reply.waitMs, reply.limits[0].used]).toEqual([0, 1 + running.length])
      if (running.length < atOnce) continue
      await act({ _tag: "Refund", cost: 1, takenAt: running.splice(random.int(0, atOnce - 1), 1)[0] })
      largest = Math.max(largest, await client.hlen(keyOf(id.name)))
    }
    // Gaps are closed by chance.
    expect(largest).toBeLessThan(60)

    for (let left = 4 - running.length; left > 0; left--) expect((await act(take)).waitMs).toBe(0)
    expect((await act(take)).waitMs).toBeCloseTo(pinnedAt + HOUR - now, 1)
    now = pinnedAt + HOUR
    expect(await act(take)).toMatchObject({ waitMs: 0, limits: [{ used: 5 }] })
    now += 2 * HOUR
    expect((await act(take)).limits[0].used).toBe(1)
  })

  it("a process keeps one receipt for calls in turn, and those of processes that have gone are cleared", async () => {
    let now = 1e9
    const client = onClock(await clientOf("ioredis", ports()), () => now)
    const [id, limits] = [{ name: "receipts", key: "" }, [rule("fixed-window", 1e6, HOUR)]]
    const receipts = async () => (await redis("HKEYS", keyOf(id.name))).filter((field) => field.startsWith("r:")).length
    const passBy = async (processes, calls) => {
      for (let process = 0; process < processes; process++) {
        const store = await storeOf(layerOf(client))
        // Only one command in four clears, so each process has sent a different number before.
        for (let other = 0; other < process % 4; other++) await store.quota({ ...id, key: "other" }, limits, take)
        for (let call = 0; call < calls; call++) await store.quota(id, limits, take)
      }
    }
    await passBy(30, 5)
    expect(await receipts()).toBe(30)
    now += 61_000
    await passBy(8, 5)
    expect(await receipts()).toBe(8)
  })
})
