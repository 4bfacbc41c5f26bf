/** A real standby is promoted, and the database's address moves to it. */
import { Client } from "pg"
import { describe, expect, it, onTestFinished } from "vitest"
import { type PostgresServer, startPostgres } from "../../../scripts/postgres-server.ts"
import { slowLink } from "../../../scripts/slow-link.ts"
import { Resilience } from "../../../src/index.ts"
import { eventually, tally } from "../../support/index.ts"
import { postgresClients, withPostgres } from "./support.ts"

const CONNECTIONS = 4
const RECOVERY_MS = 10_000

const admin = async ({ config }: PostgresServer, text) => {
  const client = new Client(config)
  await client.connect()
  return (await client.query(text).finally(() => client.end())).rows[0]
}

const standbyOf = async (primary) => {
  const standby = await startPostgres(primary)
  onTestFinished(standby.stop)
  return standby
}

/** Each leaves the address leading to a server that cannot be written. */
const failures = {
  "the old primary stays up, read-only": async ({ primary }) => {
    await admin(primary, "ALTER SYSTEM SET default_transaction_read_only = on")
    await admin(primary, "SELECT pg_reload_conf()")
  },
  "the primary crashes, and the pool reaches the standby too early": async ({ address, primary, standby }) => {
    address.to = standby.config.port
    await primary.kill()
  },
  "the primary crashes, and the pool reaches a standby that stays one": async ({ address, primary }) => {
    address.to = (await standbyOf(primary)).config.port
    await primary.kill()
  }
}

withPostgres("a failover of PostgreSQL", (server) =>
  describe.each(Object.keys(postgresClients))("with %s", (client) => {
    it.each(Object.keys(failures))("%s", async (failure) => {
      // A copy is quicker than a new database.
      const primary = await standbyOf(server())
      await primary.promote()
      const standby = await standbyOf(primary)
      const address = await slowLink(primary.config.port, 0)
      onTestFinished(() => address.close())
      const { layer, query } = await postgresClients[client](
        { ...primary.config, port: address.port },
        { commandTimeout: "2s" },
        CONNECTIONS
      )
      const lock = Resilience.toPromise({ name: "job", lock: { shared: true, ttl: "3s", maxWait: "5s" } }, { layer })
      const limiter = Resilience.toPromise(
        { name: "vendor", rateLimit: { limit: 5, per: "30 days", shared: true, onStoreError: "fail" } },
        { layer }
      )
      for (const policy of [lock, limiter]) onTestFinished(() => policy.dispose())

      const token = () => lock.execute(({ fencingToken }) => fencingToken!)
      const spend = async (length, key) =>
        tally(
          await Promise.all(
            Array.from({ length }, () => limiter.execute(() => "ok", { key }).catch(({ reason }) => reason))
          )
        )
      /** They overlap, so they fill the pool. */
      const onEveryConnection = (text) =>
        Promise.all(Array.from({ length: CONNECTIONS }, () => query(`${text} FROM pg_sleep(0.1)`)))

      await query("CREATE TABLE orders (port int)")
      const tokens = [await token(), await token()]
      expect(await spend(3, "kept")).toEqual({ ok: 3 })
      const { lsn } = await admin(primary, "SELECT pg_current_wal_lsn() AS lsn")
      await eventually(async () =>
        expect(await admin(standby, `SELECT pg_last_wal_replay_lsn() >= '${lsn}' AS has`)).toEqual({ has: true })
      )

      await failures[failure]({ address, primary, standby })
      await eventually(async () =>
        expect((await onEveryConnection("SELECT current_setting('transaction_read_only') AS is")).flat()).toEqual(
          Array.from({ length: CONNECTIONS }, () => ({ is: "on" }))
        )
      )
      await expect(token()).rejects.toMatchObject({ _tag: "LockError", reason: "store-failed" })
      await eventually(() => onEveryConnection("SELECT 1"))

      await standby.promote()
      address.to = standby.config.port
      let round = 0
      await eventually(async () => {
        tokens.push(await token())
        expect(await spend(8, `new ${round++}`)).toEqual({ ok: 5, limit: 3 })
        await onEveryConnection("INSERT INTO orders SELECT inet_server_port()")
      }, RECOVERY_MS)

      tokens.push(await token())
      expect(tokens).toEqual([...new Set(tokens)].sort((a, b) => a - b))
      expect(await spend(3, "kept")).toEqual({ ok: 2, limit: 1 })
      expect(await query("SELECT DISTINCT port FROM orders")).toEqual([{ port: standby.config.port }])
    })
  })
)
