/** What callers see when the database fails, and what becomes of the pool's connections. */
import { EventEmitter } from "node:events"
import { DatabaseSync } from "node:sqlite"
import { describe, expect, it } from "@effect/vitest"
import BetterSqlite from "better-sqlite3"
import { Context, Effect, Layer } from "effect"
import { SqlClient } from "effect/sql"
import { Store } from "../../../src/index.ts"
import { sqlSchema, SqlStoreLayer } from "../../../src/Store/Sql/index.ts"
import { advance, peek, start, turn } from "../../support/index.ts"
import { newFile } from "./support.ts"

const id = { name: "p", key: "k" }
const storeOn = (client, options = {}) =>
  Effect.map(Layer.build(SqlStoreLayer({ client, ...options })), Context.get(Store))
const write = (store): Effect.Effect<boolean, any> => store.writeEntry(id, "value", 60_000, Infinity)
const turns = Effect.promise(() => turn().then(turn))
const failure = (code?, severity = "ERROR") => Object.assign(new Error("no luck"), { code, severity })

/** Stands in for a `pg` Pool on an empty table. `before` sees each statement's first word, and may throw or wait. */
const poolOf = (before: (verb: string, connection: EventEmitter) => unknown) => {
  const [sent, released]: [Array<string>, Array<boolean>] = [[], []]
  const connection: EventEmitter = Object.assign(new EventEmitter(), {
    query: async (sql) => {
      sent.push(sql.split(" ")[0])
      await before(sent.at(-1)!, connection)
      return { rows: [{ id: null, now: "1000" }] }
    },
    release: (isBroken) => released.push(isBroken)
  })
  return { totalCount: 0, connect: async () => connection, connection, released, sent }
}

const failingAt = (errors) => poolOf((verb) => errors[verb] && Promise.reject(errors[verb]))

describe("PostgreSQL", () => {
  it.effect.each<any>([
    ["22P02", "failed"],
    ["23505", "failed"],
    ["40P01", "failed"],
    ["42703", "failed"],
    ["55P03", "failed"],
    ["57P01", "unavailable"],
    ["08006", "unavailable"],
    ["ECONNRESET", "unavailable"],
    [undefined, "unavailable"]
  ])("the code and the reason are %j", ([code, reason]) =>
    Effect.gen(function* () {
      const error = yield* Effect.flip(write(yield* storeOn(failingAt({ INSERT: failure(code) }))))
      expect(error.reason).toBe(reason)
      expect(error.message).toMatch(/^PostgreSQL failed: (\w*Error: )?no luck/)
    })
  )

  it.effect.each(["42501", "25006"])("a refusal with %s names the rights, and keeps the driver's error", (code) =>
    Effect.gen(function* () {
      const wrapped = new Error("outer", { cause: { reason: failure(code) } })
      const error = yield* Effect.flip(write(yield* storeOn(failingAt({ INSERT: wrapped }))))
      expect(error.message).toMatch(/needs SELECT.*"resilience_state_v1".*The database said: no luck/)
      expect(error.cause.cause).toBe(wrapped)
    })
  )

  it.effect("an error that is its own cause, or is no object, is still reported", () =>
    Effect.gen(function* () {
      const circular = failure("08006")
      circular.cause = circular
      for (const thrown of [circular, "gone", new Error("gone", { cause: null })])
        expect((yield* Effect.flip(write(yield* storeOn(failingAt({ BEGIN: thrown }))))).cause).toBe(thrown)
    })
  )

  it.effect("a table that stays missing is made only once for a request", () =>
    Effect.gen(function* () {
      const pool = failingAt({ INSERT: failure("42P01") })
      expect((yield* Effect.flip(write(yield* storeOn(pool, { schema: "public" })))).reason).toBe("failed")
      expect(pool.sent.join(" ")).toBe(
        "BEGIN INSERT ROLLBACK BEGIN SELECT CREATE CREATE CREATE COMMIT BEGIN INSERT ROLLBACK"
      )
    })
  )

  it.effect.each<any>([
    ["is reused after a success", {}, false],
    ["is reused after a refused statement", { INSERT: failure("23505") }, false],
    ["is destroyed after a fatal error", { INSERT: failure("57P01", "FATAL") }, true],
    ["is destroyed if it cannot roll back", { INSERT: failure("23505"), ROLLBACK: failure("25P02") }, true]
  ])("a connection %s", ([, errors, isBroken]) =>
    Effect.gen(function* () {
      const pool = failingAt(errors)
      yield* Effect.ignore(write(yield* storeOn(pool)))
      expect([pool.released, pool.connection.listenerCount("error")]).toEqual([[isBroken], Number(isBroken)])
    })
  )

  it.effect("a connection that drops while it is checked out is destroyed, and does not end the process", () =>
    Effect.gen(function* () {
      const pool = poolOf((verb, connection) => verb === "COMMIT" && connection.emit("error", failure()))
      expect([yield* write(yield* storeOn(pool)), pool.released]).toEqual([true, [true]])
    })
  )

  it.effect("a transaction that hangs is given up, holds up no later one, and is rolled back when it wakes", () =>
    Effect.gen(function* () {
      const stuck = Promise.withResolvers<void>()
      const pool = poolOf(() => pool.sent.length === 1 && stuck.promise)
      const store = yield* storeOn(pool, { commandTimeout: 1000, schema: "public" })
      const first = yield* start(write(store))
      yield* turns
      const queued = yield* start(write(store))
      for (let tick = 0; tick < 5; tick++) yield* Effect.andThen(advance(200), turns)
      expect([peek(first), peek(queued)]).toEqual(["StoreError:timeout", "StoreError:timeout"])
      pool.sent.length = 1
      stuck.resolve()
      yield* turns
      expect(pool.sent).toEqual(["BEGIN", "ROLLBACK"])
      yield* Effect.ignore(write(store))
      expect(pool.sent).toContain("INSERT")
    })
  )

  it.effect("reads that come together share statements, 250 to each, with no transaction", () =>
    Effect.gen(function* () {
      const pool = failingAt({})
      const store = yield* storeOn(pool, { schema: "public" })
      for (const count of [250, 251]) {
        yield* Effect.all(Array(count).fill(store.readEntry(id)) as Array<Effect.Effect<void>>, { concurrency: count })
        expect(pool.sent.splice(0)).toEqual(Array(count - 249).fill("SELECT"))
      }
    })
  )
})

it.effect.each<any>([
  ["node:sqlite", (path) => new DatabaseSync(path, { readOnly: true })],
  ["better-sqlite3", (path) => new BetterSqlite(path, { readonly: true })]
])("a read-only file says what the store needs: %s", ([, open]) =>
  Effect.gen(function* () {
    const path = newFile()
    new DatabaseSync(path).exec(sqlSchema({ dialect: "sqlite" }).join(";"))
    const error = yield* Effect.flip(write(yield* storeOn(open(path))))
    expect(error.reason).toBe("failed")
    expect(error.message).toMatch(/^SQLite failed.*in a database that can be written/)
  })
)

it.effect("Effect's client for another database is refused", () =>
  Effect.gen(function* () {
    const mysql: any = { onDialectOrElse: ({ orElse }) => orElse() }
    const built = Effect.provideService(Layer.build(SqlStoreLayer()), SqlClient.SqlClient, mysql)
    expect(yield* Effect.catchDefect(built, (error) => Effect.succeed(String(error)))).toMatch(
      /SqlClient.*PostgreSQL or SQLite/
    )
  })
)

it.each<any>([
  [() => sqlSchema({} as any), /sqlSchema\.dialect.*"postgres" or "sqlite"/],
  [() => sqlSchema({ dialect: "sqlite", prefix: "1st" }), /sqlSchema\.prefix/],
  [() => SqlStoreLayer({ prefix: ["a"] as any }), /sql\.prefix/],
  [() => SqlStoreLayer({ client: { connect() {} } as any }), /sql\.client.*a pg Pool/],
  [() => SqlStoreLayer({ client: { totalCount: 1 } as any }), /sql\.client.*a pg Pool/],
  [() => SqlStoreLayer({ client: { prepare() {} } as any }), /sql\.client.*a pg Pool/],
  [() => SqlStoreLayer({ client: { exec() {} } as any }), /sql\.client.*a pg Pool/],
  [() => SqlStoreLayer({ client: "file.db" as any }), /a string/]
])("a bad option is named: %#", (make, message) => expect(make).toThrow(message))
