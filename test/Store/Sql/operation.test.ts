/** Bad connections, large or refused values, backlogs and stalls, on real databases. */
import { DatabaseSync } from "node:sqlite"
import { PgClient } from "@effect/sql-pg"
import BetterSqlite from "better-sqlite3"
import { Layer } from "effect"
import { Pool } from "pg"
import { describe, expect, it, onTestFinished } from "vitest"
import { sqlSchema, SqlStoreLayer } from "../../../src/Store/Sql/index.ts"
import { eventually } from "../../support/index.ts"
import { linkOf, storeOf } from "../Redis/stores.ts"
import { rule } from "../support.ts"
import { withPostgres } from "./support.ts"

const storeOn = (client, options = {}) => storeOf(SqlStoreLayer({ client, commandTimeout: "10s", ...options }))
const limits = [rule("token-bucket", 100, 1e12)]
const take = async (store, name) =>
  Math.round((await store.quota({ name, key: "" }, limits, { _tag: "Take", cost: 1 })).limits[0].used)
const write = (store, key, value) => store.writeEntry({ name: "p", key: String(key) }, value, 3_600_000, Infinity)
const read = async (store, key) => (await store.readEntry({ name: "p", key: String(key) })).value
const keys = Array.from({ length: 12 }, (_, index) => index)

/** `open` gives a client, a way to run a statement, and the bytes of each parameter that is sent. */
const batches = (dialect, open) => {
  it("a batch is bounded in bytes, a limiter passes large writes, and a key's writes keep their order", async () => {
    const { client, sizes } = open()
    const store = await storeOn(client, { prefix: "large" })
    await take(store, "large")
    const order: Array<string> = []
    await Promise.all([
      ...keys.map((key) => write(store, key, "x".repeat(200_000)).then(() => order.push("write"))),
      write(store, 11, "last"),
      take(store, "large").then(() => order.push("take"))
    ])
    expect(Math.max(...sizes)).toBeGreaterThan(200_000)
    expect(Math.max(...sizes)).toBeLessThan(260_000)
    expect([order.at(-1), await read(store, 11)]).toEqual(["write", "last"])
    await write(store, "huge", "x".repeat(600_000))
    expect(await read(store, "huge")).toHaveLength(600_000)
  })

  it("a batch's bound counts bytes, and not characters", async () => {
    const { client, sizes } = open()
    const store = await storeOn(client, { prefix: "wide" })
    await Promise.all(keys.map((key) => write(store, key, "語".repeat(40_000))))
    expect(Math.max(...sizes)).toBeLessThan(260_000)
  })

  it("a value that is refused fails alone, and the rest of its batch counts once", async () => {
    const { client, query } = open()
    for (const statement of sqlSchema({ dialect, prefix: "picky" }))
      await query(statement.replace("state TEXT NOT NULL", "$& CHECK (state NOT LIKE '%poison%')"))
    const store = await storeOn(client, { prefix: "picky" })
    // PostgreSQL's first batch takes locks, and the next does not.
    for (const round of [1, 2]) {
      const writes = keys.map((key) =>
        write(store, key, key === 5 ? "poison" : `v${round}`).catch(({ reason }) => reason)
      )
      expect(await Promise.all(keys.map((key) => take(store, String(key))))).toEqual(keys.map(() => round))
      expect(await Promise.all(writes)).toEqual(keys.map((key) => key !== 5 || "failed"))
      expect(await Promise.all(keys.map((key) => read(store, key)))).toEqual(
        keys.map((key) => (key === 5 ? undefined : `v${round}`))
      )
    }
  })

  it("each write sweeps while there is a backlog of expired rows", async () => {
    const { client, query } = open()
    for (const statement of sqlSchema({ dialect, prefix: "backlog" })) await query(statement)
    await query(
      `INSERT INTO backlog_state_v1 (id, state, keep_until) VALUES ${Array.from({ length: 2200 }, (_, index) => `('${index}', '', 1)`).join()}`
    )
    const store = await storeOn(client, { prefix: "backlog" })
    for (const [index, rows] of [1701, 1201, 701, 201, 1].entries())
      expect([await take(store, "kept"), (await query("SELECT id FROM backlog_state_v1")).length]).toEqual([
        index + 1,
        rows
      ])
  })
}

describe.each<any>([
  ["node:sqlite", DatabaseSync],
  ["better-sqlite3", BetterSqlite]
])("%s", (_, Database) =>
  batches("sqlite", () => {
    const [client, sizes] = [new Database(":memory:"), [] as Array<number>]
    const prepare = client.prepare.bind(client)
    client.prepare = (sql) => {
      const statement = prepare(sql)
      for (const method of ["all", "run"]) {
        const send = statement[method].bind(statement)
        statement[method] = (...values) => (
          sizes.push(...values.map((value) => Buffer.byteLength(String(value)))),
          send(...values)
        )
      }
      return statement
    }
    return { client, sizes, query: (sql) => (sql.startsWith("SELECT") ? prepare(sql).all() : client.exec(sql)) }
  })
)

withPostgres("PostgreSQL", (server) => {
  /** `after` sees each statement once it has been answered. */
  const open = (changes = {}, after?: (sql: string) => unknown) => {
    const client = new Pool({ ...server().config, ...changes }).on("error", () => {})
    onTestFinished(() => client.end())
    const sizes: Array<number> = []
    client.on("connect", (connection: any) => {
      const send = connection.query.bind(connection)
      connection.query = (sql, values, callback) => {
        sizes.push(...(values ?? []).map((value) => Buffer.byteLength(String(value))))
        return callback ? send(sql, values, callback) : send(sql, values).then((result) => (after?.(sql), result))
      }
    })
    return { client, sizes, query: async (sql) => (await client.query(sql)).rows }
  }

  batches("postgres", open)

  it("a connection that has gone silent is destroyed, and the app's own query works", async () => {
    const link = await linkOf(server().config.port)
    const { client, query } = open({ port: link.port, max: 1, connectionTimeoutMillis: 10_000 })
    const store = await storeOn(client, { commandTimeout: 300 })
    await eventually(() => take(store, "silent"))
    const [{ pid }] = await query("SELECT pg_backend_pid() AS pid")
    // The pool's next connection is a sound one.
    client.once("release", () => (link.isMute = false))
    link.isMute = true
    await expect(take(store, "silent")).rejects.toMatchObject({ reason: "timeout" })
    expect((await query("SELECT pg_backend_pid() AS pid"))[0].pid).not.toBe(pid)
    await eventually(() => take(store, "silent"))
  })

  it("connections that never open do not fill the app's pool", async () => {
    const link = await linkOf(server().config.port)
    const { client, query } = open({ port: link.port, max: 4, connectionTimeoutMillis: 20_000 })
    onTestFinished(() => link.cut())
    const store = await storeOn(client, { commandTimeout: 100 })
    link.isMute = true
    // A renewal is tried even in an outage.
    for (const key of keys)
      await expect(store.renew({ stage: "lock", name: "p", key: String(key), holder: "h" }, 1000)).rejects.toThrow(
        "PostgreSQL"
      )
    link.isMute = false
    expect(client.totalCount).toBeLessThan(4)
    expect(await query("SELECT 1 AS one")).toEqual([{ one: 1 }])
  })

  it("a value that is refused fails alone through Effect's client", async () => {
    for (const statement of sqlSchema({ dialect: "postgres", prefix: "service" }))
      await open().query(statement.replace("state TEXT NOT NULL", "$& CHECK (state NOT LIKE '%poison%')"))
    const { user: username, ...rest } = server().config
    const layer = SqlStoreLayer({ prefix: "service", commandTimeout: "10s" })
    const store = await storeOf(Layer.provide(layer, PgClient.layer({ ...rest, username })))
    const writes = keys.map((key) => write(store, key, key === 5 ? "poison" : "v").catch(({ reason }) => reason))
    expect(await Promise.all(writes)).toEqual(keys.map((key) => key !== 5 || "failed"))
  })

  it("a connection that has become read-only is dropped", async () => {
    const { client, query } = open({ max: 1 })
    const store = await storeOn(client)
    await take(store, "standby")
    await query("SET default_transaction_read_only = on")
    await expect(take(store, "standby")).rejects.toThrow("read-only transaction")
    expect(await take(store, "standby")).toBe(2)
  })

  it.each(["INSERT", "UPDATE"])("a stall inside a transaction, after its %s, is no outage", async (verb) => {
    await take(await storeOn(open().client), "warm")
    let stalls = 0
    const { client, query } = open(
      {},
      (sql) =>
        sql.startsWith(verb) && stalls++ === 0 && Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1400)
    )
    await query("SELECT 1")
    const store = await storeOn(client, { commandTimeout: 1000 })
    expect([await take(store, verb), await take(store, verb)]).toEqual([1, 2])
    expect(stalls).toBeGreaterThan(1)
  })
})
