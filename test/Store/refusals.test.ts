/** A refusal writes nothing, by each database's own count of its writes. */
import { DatabaseSync } from "node:sqlite"
import BetterSqlite from "better-sqlite3"
import { describe, expect, it } from "vitest"
import { SqlStoreLayer } from "../../src/Store/Sql/index.ts"
import { tally } from "../support/index.ts"
import { clientOf, layerOf, libraries, policyOf, storeOf } from "./Redis/stores.ts"
import { command } from "./Redis/support.ts"
import { withRedis } from "./Redis/topology.ts"
import { postgresClients, withPostgres } from "./Sql/support.ts"
import { algorithms } from "./support.ts"

const HOUR = 3_600_000
let names = 0

/** `open` gives a `layer`, and `writes`, whose result changes with every write. */
const refusals = (open) => {
  /** In turn, and then all at once. */
  const flood = async (call) => {
    const ask = () => call().catch(({ reason }) => reason)
    const answers: Array<unknown> = []
    while (answers.length < 10) answers.push(await ask())
    return tally([...answers, ...(await Promise.all(Array.from({ length: 40 }, ask)))])
  }

  it.each(algorithms)("refused takes and checks of a %s write nothing", async (algorithm) => {
    const { layer, writes } = await open()
    const rateLimit = { algorithm, limit: 1, per: HOUR, shared: true, onStoreError: "fail" }
    const { policy } = policyOf({ name: `quota-${names++}`, rateLimit }, layer)
    const allowed = (key) => async () => (await policy.rateLimiter.check({ key })).allowed
    const take = () => policy.execute(() => "ok", { key: "spent" })
    const atFirst = await writes()
    await take()
    const before = await writes()
    expect(before).not.toEqual(atFirst)
    expect([await flood(take), await writes()]).toEqual([{ limit: 50 }, before])
    expect([await flood(allowed("spent")), await writes()]).toEqual([{ false: 50 }, before])
    expect([await flood(allowed("unused")), await writes()]).toEqual([{ true: 50 }, before])
  })

  const heldLock = async () => {
    const { layer, writes } = await open()
    const [store, id] = [await storeOf(layer), { stage: "lock", name: `lock-${names++}`, key: "" }]
    await store.acquire({ ...id, holder: "holder" }, 1, HOUR)
    return { id, layer, store, writes }
  }

  it("tries of a lock that is held write nothing", async () => {
    const { id, layer, writes } = await heldLock()
    const { policy } = policyOf({ name: id.name, lock: { shared: true, maxWait: 0 } }, layer)
    // A store's first batch also sweeps.
    await policy.lock.state()
    const before = await writes()
    expect([await flood(() => policy.execute(() => "ok")), await writes()]).toEqual([{ held: 50 }, before])
  })

  it("polls renew a place at most four times a second, and keep it", async () => {
    const { id, store, writes } = await heldLock()
    const poll = (place, calls) => store.acquireTurn(id, 1, HOUR, { place, calls, lagMs: 1 })
    let [last, renewals] = [await writes(), 0]
    const start = Date.now()
    // Five renewals outlast a place that is never renewed.
    for (let polls = 0; renewals < 6 && Date.now() < start + 20_000; polls++) {
      await poll("waiter", [[`call-${polls}`]])
      const now = await writes()
      if (now !== last) renewals++
      last = now
    }
    expect(renewals).toBe(6)
    expect(renewals).toBeLessThanOrEqual(1 + (Date.now() - start + 5) / 250)
    expect(await poll("newcomer", [["call"]])).toMatchObject({ ahead: 1, fencingTokens: [] })
  })
}

describe.each<any>([
  ["node:sqlite", DatabaseSync],
  ["better-sqlite3", BetterSqlite]
])("%s", (_, Database) =>
  refusals(() => {
    const client = new Database(":memory:")
    return {
      layer: SqlStoreLayer({ client, commandTimeout: "10s" }),
      writes: () => client.prepare("SELECT total_changes() AS count").get().count
    }
  })
)

withPostgres("PostgreSQL", (server) =>
  describe.each(Object.keys(postgresClients))("through %s", (client) =>
    refusals(async () => {
      const { layer, query } = await postgresClients[client](server().config)
      // Any write takes a transaction id, and so does a lock on a row, or autovacuum's ANALYZE.
      await query("ALTER SYSTEM SET autovacuum = off")
      await query("SELECT pg_reload_conf()")
      return {
        layer,
        writes: async () => (await query("SELECT txid_snapshot_xmax(txid_current_snapshot())::text AS next"))[0].next
      }
    })
  )
)

withRedis("Redis", 1, ({ ports }) =>
  describe.each(libraries)("through %s", (library) =>
    refusals(async () => ({
      layer: layerOf(await clientOf(library, ports())),
      writes: async () => /rdb_changes_since_last_save:(\d+)/.exec(await command(ports()[0], "INFO", "persistence"))![1]
    }))
  )
)
