import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as SqlClient from "effect/sql/SqlClient"
import type { DurationInput } from "../../internal/options/duration.ts"
import { retain, withEnv } from "../../internal/platform/env.ts"
import { spawn } from "../../internal/platform/fibers.ts"
import * as O from "../../internal/options/options.ts"
import { Connection } from "../connection/connection.ts"
import { Store } from "../index.ts"
import { transportOf } from "./database.ts"
import { client, type SqlStoreClient, viaService } from "./drivers.ts"
import { Location } from "./location.ts"
import { checkSchema, DEFAULT_PREFIX, prefix, schema } from "./schema.ts"
import { makeSqlStore } from "./store.ts"

export { type SqlDialect, sqlSchema } from "./schema.ts"
export type { SqlStoreClient }

/** The options of `SqlStoreLayer`. */
export interface SqlStoreOptions {
  /** Default: the `SqlClient` service of `effect/sql`. */
  readonly client?: SqlStoreClient | undefined
  /** The start of the table's name. Processes with the same prefix, policy name and key share state. Default: `"resilience"`. */
  readonly prefix?: string | undefined
  /** The PostgreSQL schema that has the table. Default: the one where the first connection finds the table, or would make it. */
  readonly schema?: string | undefined
  /** How long the database may be silent before it counts as down. Default: 2 s. */
  readonly commandTimeout?: DurationInput | undefined
}

const sqlOptions = O.struct({ client, prefix, schema, commandTimeout: O.span })

/** The most that PostgreSQL takes for a timeout. */
const LONGEST_PATIENCE_MS = 2 ** 31 - 1
const OVERLAP_MS = 2000

/**
 * Provides the `Store` that policies with `shared: true` need, on PostgreSQL or SQLite.
 *
 * @example
 * Resilience.toPromise({ name: "vendor", rateLimit: { limit: 100, per: "1s", shared: true } }, { layer: SqlStoreLayer({ client }) })
 */
export const SqlStoreLayer: {
  (options: SqlStoreOptions & { readonly client: SqlStoreClient }): Layer.Layer<Store>
  (options?: SqlStoreOptions): Layer.Layer<Store, never, SqlClient.SqlClient>
} = ((options: unknown = {}) => {
  const {
    client: own,
    commandTimeout = 2000,
    prefix: start = DEFAULT_PREFIX,
    schema: within
  } = sqlOptions.read(options, "sql")
  if (own !== undefined) checkSchema(own.dialect, within, "sql.schema")
  const patienceMs = Math.min(commandTimeout, LONGEST_PATIENCE_MS)
  return Layer.effect(
    Store,
    Effect.gen(function* () {
      const env = yield* withEnv(retain)
      const driver = own ?? viaService(yield* SqlClient.SqlClient, env)
      checkSchema(driver.dialect, within, "sql.schema")
      const target = { dialect: driver.dialect, prefix: start, schema: within, patienceMs }
      const warn = (message: string): void => void spawn(env.context, Effect.logWarning(message))
      const transport = transportOf(driver, new Location(target, warn))
      return yield* Effect.acquireRelease(
        Effect.sync(() => makeSqlStore(new Connection(transport, env, commandTimeout), 2 * patienceMs + OVERLAP_MS)),
        ({ close }) => close
      )
    })
  )
}) as typeof SqlStoreLayer
