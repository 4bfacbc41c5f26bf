import { readFileSync } from "node:fs"
import { Redis as Upstash } from "@upstash/redis"
import { Effect, Layer, Logger } from "effect"
import { createClient } from "redis"
import { expect, it } from "vitest"
import { RedisStoreLayer } from "../../../src/Store/Redis/index.ts"
import { scripts } from "../../../src/Store/Redis/lua/index.ts"
import { conformanceFailures } from "../support.ts"
import { clientOf, layerOf, policyOf } from "./stores.ts"
import { command } from "./support.ts"
import { withRedis } from "./topology.ts"

const documented = /^EVAL EVALSHA[^`]+/m
  .exec(readFileSync(new URL("../../../docs/sharing.md", import.meta.url), "utf8"))![0]
  .match(/\w+/g)!

it("the documented commands are those that the scripts call", () => {
  const called = Object.values(scripts).flatMap((source) => source.match(/(?<=call\(')[A-Z]+/g) ?? [])
  expect(new Set(documented)).toEqual(new Set(["EVAL", "EVALSHA", ...called]))
})

withRedis("clients and users", 1, ({ ports }) => {
  it.each([
    ["Upstash's REST client", (port) => new Upstash({ url: `http://127.0.0.1:${port}`, token: "token" })],
    ["node-redis's legacy client", (port) => createClient({ socket: { host: "127.0.0.1", port } }).legacy()]
  ])("%s is refused", (name, make) =>
    expect(() => RedisStoreLayer({ client: make(ports()[0]) as any })).toThrow(
      expect.objectContaining({ _tag: "InvalidOptionsError", message: expect.stringContaining(name) })
    )
  )

  const layerAs = async (user, commands) => {
    await command(ports()[0], "ACL", "SETUSER", user, "on", "nopass", "~shop:*", ...commands.map((name) => `+${name}`))
    const client = await clientOf("ioredis", ports())
    await client.auth(user, "any")
    expect(await client.dbsize().catch(String)).toContain("NOPERM")
    return layerOf(client, { prefix: "shop" })
  }

  it("a user with only the documented keys and commands conforms", async () => {
    const layer = await layerAs("documented", documented)
    expect(await Effect.runPromise(Effect.provide(conformanceFailures, layer))).toEqual([])
  })

  it("a user without TIME gets one warning, and calls go on", async () => {
    const warnings: Array<string> = []
    const logger = Logger.make(({ logLevel, message }) => logLevel === "Warn" && warnings.push(String(message)))
    const store = await layerAs(
      "timeless",
      documented.filter((name) => name !== "TIME")
    )
    const { policy } = policyOf(
      { name: "vendor", rateLimit: { shared: true, limit: 9, per: "1h" } },
      Layer.merge(store, Logger.layer([logger]))
    )
    expect([await policy.execute(() => 1), await policy.execute(() => 2)]).toEqual([1, 2])
    expect(warnings).toEqual([expect.stringMatching(/"vendor" cannot use its store.*(can't run|no permissions)/)])
  })
})
