/** The kinds of store that two builds can share. */
import { mkdtempSync } from "node:fs"
import { join } from "node:path"
import { DatabaseSync } from "node:sqlite"
import type { Layer } from "effect"
import type { Store } from "effect-resilience"
import type * as RedisEntry from "effect-resilience/redis"
import type * as SqlEntry from "effect-resilience/sql"
import { Redis } from "ioredis"
import { Pool } from "pg"
import { hasPostgres, howToGetPostgres, startPostgres } from "../postgres-server.ts"
import { hasRedis, howToGetRedis, startRedis } from "../redis-server.ts"
import { type Build, load, scratch } from "./builds.ts"

/** Registers a cleanup. Cleanups run in reverse order. */
export type Defer = (cleanup: () => unknown) => void

/** Gives a build its own connection to the store. */
export type Connect = (build: Build) => Promise<Layer.Layer<Store>>

export interface StoreKind {
  readonly name: string
  /** A release without this entry point cannot use the store. */
  readonly entry: string
  /** Starts an empty store. */
  readonly start: (defer: Defer) => Promise<Connect>
}

const [REDIS, SQL] = ["effect-resilience/redis", "effect-resilience/sql"]
const commandTimeout = "20s"

const sqlLayer = async (build: Build, client: SqlEntry.SqlStoreClient): Promise<Layer.Layer<Store>> =>
  (await load<typeof SqlEntry>(build, SQL)).SqlStoreLayer({ client, commandTimeout })

export const stores: ReadonlyArray<StoreKind> = [
  {
    name: "Redis",
    entry: REDIS,
    start: async (defer) => {
      if (!hasRedis) throw new Error(howToGetRedis)
      const server = await startRedis()
      defer(server.stop)
      return async (build) => {
        const client = new Redis(server.port, "127.0.0.1")
        defer(() => client.disconnect())
        await client.ping()
        return (await load<typeof RedisEntry>(build, REDIS)).RedisStoreLayer({ client, commandTimeout })
      }
    }
  },
  {
    name: "PostgreSQL",
    entry: SQL,
    start: async (defer) => {
      if (!hasPostgres) throw new Error(howToGetPostgres)
      const server = await startPostgres()
      defer(server.stop)
      return (build) => {
        // The server may stop while the pool's idle connections are still closing.
        const pool = new Pool(server.config).on("error", () => {})
        defer(() => pool.end())
        return sqlLayer(build, pool)
      }
    }
  },
  {
    name: "SQLite",
    entry: SQL,
    start: async (defer) => {
      const file = join(mkdtempSync(join(scratch, "sqlite-")), "shared.db")
      return (build) => {
        const database = new DatabaseSync(file)
        defer(() => database.close())
        return sqlLayer(build, database)
      }
    }
  }
]
