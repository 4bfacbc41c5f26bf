import { describe, expect, it } from "vitest"
import { slotOf } from "../../../src/Store/Redis/cluster.ts"
import { keysFor } from "../../../src/Store/Redis/keys.ts"
import { eventually, seeded } from "../../support/index.ts"
import { rule } from "../support.ts"
import { clientOf, layerOf, libraries, storeOf } from "./stores.ts"
import { command } from "./support.ts"
import { withRedis } from "./topology.ts"

const keyOf = keysFor("resilience")
const nodeOf = (id) => [5461, 10_922, 16_384].findIndex((end) => slotOf(keyOf("lock", id)) < end)
const idOn = (node, name) =>
  Array.from({ length: 100 }, (_, key) => ({ name, key: String(key) })).find((id) => nodeOf(id) === node)!
const resultOf = (promise) =>
  promise.then(
    () => "ok",
    (error) => error._tag
  )

withRedis("faults in a cluster", 3, ({ healthy, ports, servers }) => {
  it("slotOf agrees with CLUSTER KEYSLOT", async () => {
    const random = seeded(1)
    const text = () => Array.from({ length: random.int(0, 8) }, () => random.pick("ab9:{}% é\ud800".split(""))).join("")
    const keys = Array.from(
      { length: 300 },
      () => keysFor(text())("lock", { name: text(), key: text() }) + random.pick(["", ":token"])
    )
    const client = await clientOf("ioredis", [ports()[0]])
    expect(keys.map(slotOf)).toEqual(await Promise.all(keys.map((key) => client.cluster("KEYSLOT", key))))
  })

  describe.each(libraries)("through %s", (library) => {
    const connected = async () => {
      const store = await storeOf(layerOf(await clientOf(library, ports()), { commandTimeout: "1s" }))
      return {
        take: (id) => resultOf(store.quota(id, [rule("token-bucket", 1e6, 1000)], { _tag: "Take", cost: 1 })),
        lock: (id) => resultOf(store.acquire({ ...id, stage: "lock", holder: "a" }, 1, 60_000))
      }
    }

    it("a migrating slot fails only its own keys", async () => {
      const { lock, take } = await connected()
      const [moving, neighbour] = [idOn(0, `moving ${library}`), idOn(0, `neighbour ${library}`)]
      expect([await lock(moving), await take(neighbour)]).toEqual(["ok", "ok"])
      const [from, to] = ports()
      const slot = slotOf(keyOf("lock", moving))
      await command(to, "CLUSTER", "SETSLOT", slot, "IMPORTING", await command(from, "CLUSTER", "MYID"))
      await command(from, "CLUSTER", "SETSLOT", slot, "MIGRATING", await command(to, "CLUSTER", "MYID"))
      expect([await lock(moving), await take(neighbour), await lock(neighbour)]).toEqual(["StoreError", "ok", "ok"])
      for (const port of [from, to]) await command(port, "CLUSTER", "SETSLOT", slot, "STABLE")
      expect(await lock(moving)).toBe("ok")
    })

    it("a dead node fails only its own keys, until it is back", async () => {
      const { take } = await connected()
      const all = () => Promise.all([0, 1, 2].map((node) => take(idOn(node, "dead"))))
      expect(await all()).toEqual(["ok", "ok", "ok"])
      await servers[2].kill()
      const during = [await all(), await all(), await all()]
      await servers[2].start()
      await healthy()
      expect(during).toEqual(Array.from({ length: 3 }, () => ["ok", "ok", "StoreError"]))
      await eventually(async () => expect(await all()).toEqual(["ok", "ok", "ok"]))
    })
  })
})
