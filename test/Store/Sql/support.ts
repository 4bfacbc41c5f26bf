import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest"
import { hasPostgres, howToGetPostgres, type PostgresServer, startPostgres } from "../../../scripts/postgres-server.ts"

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
