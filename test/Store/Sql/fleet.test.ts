import { DatabaseSync } from "node:sqlite"
import { afterAll, describe } from "vitest"
import { fleetTests } from "../fleet.ts"
import { newFile, withPostgres } from "./support.ts"

withPostgres("four processes on PostgreSQL", (server) =>
  fleetTests(Array(4).fill("pg"), () => [JSON.stringify(server().config)], {
    restarted: [() => server().kill(), () => server().start()]
  })
)

describe("four processes on one SQLite file", () => {
  const file = newFile(afterAll)
  const other = new DatabaseSync(file, { timeout: 10_000 })
  fleetTests(["node:sqlite", "better-sqlite3", "node:sqlite", "better-sqlite3"], () => [file], {
    locked: [() => other.exec("BEGIN EXCLUSIVE"), () => other.exec("COMMIT")]
  })
})
