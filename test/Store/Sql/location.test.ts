/** Which table a store uses, in a database with several schemas. */
import { DatabaseSync } from "node:sqlite"
import { Layer, Logger } from "effect"
import { escapeIdentifier, Pool } from "pg"
import { expect, it, onTestFinished } from "vitest"
import { sqlSchema, SqlStoreLayer } from "../../../src/Store/Sql/index.ts"
import { storeOf } from "../Redis/stores.ts"
import { withPostgres } from "./support.ts"

const takes = async (store, holder) =>
  (await store.acquire({ stage: "lock", name: "p", key: "", holder }, 1, 3_600_000)).fencingToken !== undefined

withPostgres("PostgreSQL", (server) => {
  /** A store on one connection, in a database that has `schemas`. */
  const open = async (options, ...schemas) => {
    const client = new Pool({ ...server().config, max: 1 }).on("error", () => {})
    onTestFinished(() => client.end())
    const query = async (sql, ...values) => (await client.query(sql, values)).rows
    for (const schema of schemas) await query(`CREATE SCHEMA IF NOT EXISTS ${escapeIdentifier(schema)}`)
    const warnings: Array<string> = []
    const logger = Logger.layer([Logger.make(({ message }) => void warnings.push(String(message)))])
    const store = await storeOf(Layer.provide(SqlStoreLayer({ client, commandTimeout: "10s", ...options }), logger))
    const homes = async () =>
      (
        await query("SELECT schemaname FROM pg_tables WHERE tablename = $1 ORDER BY 1", `${options.prefix}_state_v1`)
      ).map(({ schemaname }) => schemaname)
    const migrate = async (schema) => {
      for (const statement of sqlSchema({ dialect: "postgres", prefix: options.prefix, schema })) await query(statement)
    }
    return { homes, migrate, query, store, warnings }
  }

  it("a lock has one holder though the search_path changes", async () => {
    const { homes, query, store, warnings } = await open({ prefix: "tenants" }, "a", "b")
    await query("SET search_path = a")
    expect(await takes(store, "first")).toBe(true)
    await query("SET search_path = b")
    expect([await takes(store, "second"), await homes(), warnings]).toEqual([false, ["a"], []])
  })

  it("an existing table is found where it is, further along the search_path", async () => {
    const { homes, migrate, query, store, warnings } = await open({ prefix: "Old" }, "a", "b")
    await migrate("b")
    await query("SET search_path = a, b")
    expect([await takes(store, "first"), await homes(), warnings]).toEqual([true, ["b"], []])
  })

  it.each([
    [undefined, "b", [expect.stringMatching(/uses "b"."twice_state_v1", but "a"."twice_state_v1" exists too/)]],
    ["a", "a", []]
  ])(
    "of two tables, with the schema %s, it uses the one in %s, and warns once if it had to choose",
    async (schema, home, expected) => {
      const { migrate, query, store, warnings } = await open({ prefix: "twice", schema }, "a", "b")
      for (const each of ["a", "b"]) await migrate(each)
      await query("SET search_path = b, a; TRUNCATE a.twice_state_v1, b.twice_state_v1")
      expect([await takes(store, "first"), await takes(store, "second"), warnings]).toEqual([true, false, expected])
      expect(await query(`SELECT id FROM ${home}.twice_state_v1`)).toEqual([{ id: "lock:p:" }])
    }
  )

  it.each(["Mixed Case", 'a"."b', "it's; $1 ? --", `${"é".repeat(31)}x`])(
    "the schema may be called %s",
    async (schema) => {
      const prefix = `odd${schema.length}`
      const [first, second] = [await open({ prefix, schema }, schema), await open({ prefix })]
      await second.query("SELECT set_config('search_path', quote_ident($1), false)", schema)
      expect([await takes(first.store, "first"), await takes(second.store, "second")]).toEqual([true, false])
      await first.migrate(schema)
      expect(await first.homes()).toEqual([schema])
    }
  )

  it("a schema that is missing is named, and used once it is there", async () => {
    const { homes, query, store } = await open({ prefix: "late", schema: "later" })
    await expect(takes(store, "first")).rejects.toMatchObject({
      reason: "failed",
      message: expect.stringContaining('schema "later" does not exist')
    })
    await query("CREATE SCHEMA later")
    expect([await takes(store, "first"), await homes()]).toEqual([true, ["later"]])
  })
})

it("SQLite refuses a schema", () => {
  expect(() => SqlStoreLayer({ client: new DatabaseSync(":memory:"), schema: "main" })).toThrow(/sql\.schema.*SQLite/)
  expect(() => sqlSchema({ dialect: "sqlite", schema: "main" })).toThrow(/sqlSchema\.schema.*SQLite/)
})

it.each(["", "a\0", "é".repeat(32)])("a bad schema is refused: %#", (schema) => {
  expect(() => SqlStoreLayer({ schema })).toThrow("1 to 63 bytes")
  expect(() => sqlSchema({ dialect: "postgres", schema })).toThrow("1 to 63 bytes")
})
