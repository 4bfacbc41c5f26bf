import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { PgClient } from "@effect/sql-pg"
import { Effect, Layer, ManagedRuntime } from "effect"
import { SqlClient } from "effect/sql/SqlClient"
import { Pool } from "pg"
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest"
import { hasPostgres, howToGetPostgres, type PostgresServer, startPostgres } from "../../../scripts/postgres-server.ts"
import { SqlStoreLayer } from "../../../src/Store/Sql/index.ts"

/** A suite with its own PostgreSQL. */
export const withPostgres = (title, body: (server: () => PostgresServer) => void) => {
  if (!hasPostgres) {
    const message = `The SQL tests need PostgreSQL's initdb and pg_ctl. ${howToGetPostgres}`
    process.stderr.write(`\nSKIPPED "${title}". ${message}\n`)
    return it.skipIf(process.env.CI !== "true")(title, () => expect.fail(message))
  }
  describe(title, () => {
    let server: PostgresServer
    beforeAll(async () => void (server = await startPostgres()))
    afterAll(() => server.stop())
    body(() => server)
  })
}

/** The path of a new file, which is deleted by `after`. */
export const newFile = (after: (clean: () => void) => void = onTestFinished) => {
  const dir = mkdtempSync(join(tmpdir(), "resilience-sqlite-"))
  after(() => rmSync(dir, { recursive: true, force: true }))
  return join(dir, "shared.db")
}

/** Each gives the store's layer, and a way for the app to query the same pool. Idle connections outlive the test. */
export const postgresClients = {
  pg: async (config, options = {}, max = 10) => {
    const client = new Pool({ ...config, max, idleTimeoutMillis: 0 }).on("error", () => {})
    onTestFinished(() => client.end())
    return {
      layer: SqlStoreLayer({ client, commandTimeout: "10s", ...options }),
      query: async (text) => (await client.query(text)).rows
    }
  },
  "Effect's client": async ({ user: username, ...config }, options = {}, maxConnections = 10) => {
    const runtime = ManagedRuntime.make(PgClient.layer({ ...config, username, maxConnections, idleTimeout: "1 hour" }))
    onTestFinished(() => runtime.dispose())
    const sql = await runtime.runPromise(Effect.service(SqlClient))
    return {
      layer: Layer.provide(SqlStoreLayer({ commandTimeout: "10s", ...options }), Layer.succeed(SqlClient, sql)),
      query: (text) => runtime.runPromise(sql.unsafe(text))
    }
  }
}
