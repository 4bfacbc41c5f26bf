/** The one table, and the ids of its rows. docs/sharing.md describes them. */
import { digest } from "../../internal/text/digest.ts"
import * as O from "../../internal/options/options.ts"
import { encode } from "../connection/encoding.ts"
import type { StoreId } from "../index.ts"

/** The databases that the SQL store speaks to. */
export type SqlDialect = "postgres" | "sqlite"

export const DEFAULT_PREFIX = "resilience"

/** It goes into identifiers, which PostgreSQL cuts at 63 bytes. */
export const prefix = O.scalar(
  { _tag: "Text" },
  "at most 40 letters, digits and underscores, starting with no digit",
  (value) => (typeof value === "string" && /^[A-Za-z_]\w{0,39}$/.test(value) ? value : undefined)
)

export const tableOf = (start: string): string => `"${start}_state_v1"`

export const statementsFor = (dialect: SqlDialect, start: string): ReadonlyArray<string> => {
  const [table, number] = [tableOf(start), dialect === "postgres" ? "DOUBLE PRECISION" : "REAL"]
  return [
    `CREATE TABLE IF NOT EXISTS ${table} (id TEXT PRIMARY KEY, state TEXT NOT NULL, keep_until ${number} NOT NULL, policy TEXT, changed_at ${number})`,
    `CREATE INDEX IF NOT EXISTS "${start}_state_v1_keep" ON ${table} (keep_until)`,
    `CREATE INDEX IF NOT EXISTS "${start}_state_v1_changes" ON ${table} (policy, changed_at) WHERE policy IS NOT NULL`
  ]
}

const schemaOptions = O.struct({ dialect: O.choice("postgres", "sqlite"), prefix })

/**
 * The statements that make the store's table, for your own migrations.
 *
 * @example
 * for (const statement of sqlSchema({ dialect: "postgres" })) await pool.query(statement)
 */
export const sqlSchema = (options: {
  readonly dialect: SqlDialect
  readonly prefix?: string | undefined
}): ReadonlyArray<string> => {
  const given = schemaOptions.read(options, "sqlSchema")
  return statementsFor(
    O.required(given.dialect, "sqlSchema.dialect", '"postgres" or "sqlite"'),
    given.prefix ?? DEFAULT_PREFIX
  )
}

/** An index cannot hold long text. */
const LONGEST_PART = 200

/** No encoded text has a "#". */
export const partOf = (text: string): string => {
  const encoded = text.length > LONGEST_PART ? undefined : encode(text)
  return encoded !== undefined && encoded.length <= LONGEST_PART ? encoded : `#${digest(text)}`
}

export const idOf = (kind: string, { key, name }: StoreId): string => `${kind}:${partOf(name)}:${partOf(key)}`
