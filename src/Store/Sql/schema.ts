/** The one table, and the ids of its rows. docs/reference/sharing.md describes them. */
import { digest } from "../../internal/text/digest.ts"
import { invalid } from "../../internal/options/invalid.ts"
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

export const schema = O.scalar({ _tag: "Text" }, "a schema's name, of 1 to 63 bytes", (value) =>
  typeof value === "string" && value !== "" && !value.includes("\0") && new TextEncoder().encode(value).length <= 63
    ? value
    : undefined
)

export const checkSchema = (dialect: SqlDialect, given: string | undefined, path: string): void => {
  if (dialect === "sqlite" && given !== undefined) throw invalid(path, given, "none for SQLite, which has no schemas")
}

/** Where the table is. Without a schema, PostgreSQL looks along the connection's `search_path`. */
export interface Place {
  readonly prefix: string
  readonly schema?: string | undefined
}

export const tableNameOf = (start: string): string => `${start}_state_v1`

export const tableOf = ({ prefix: start, schema: within }: Place): string =>
  `${within === undefined ? "" : `"${within.replaceAll('"', '""')}".`}"${tableNameOf(start)}"`

export const statementsFor = (dialect: SqlDialect, place: Place): ReadonlyArray<string> => {
  const start = place.prefix
  const [table, number] = [tableOf(place), dialect === "postgres" ? "DOUBLE PRECISION" : "REAL"]
  return [
    `CREATE TABLE IF NOT EXISTS ${table} (id TEXT PRIMARY KEY, state TEXT NOT NULL, keep_until ${number} NOT NULL, policy TEXT, changed_at ${number})`,
    `CREATE INDEX IF NOT EXISTS "${start}_state_v1_keep" ON ${table} (keep_until)`,
    `CREATE INDEX IF NOT EXISTS "${start}_state_v1_changes" ON ${table} (policy, changed_at) WHERE policy IS NOT NULL`
  ]
}

const schemaOptions = O.struct({ dialect: O.choice("postgres", "sqlite"), prefix, schema })

/**
 * The statements that make the store's table, for your own migrations.
 *
 * @example
 * for (const statement of sqlSchema({ dialect: "postgres" })) await pool.query(statement)
 */
export const sqlSchema = (options: {
  readonly dialect: SqlDialect
  readonly prefix?: string | undefined
  readonly schema?: string | undefined
}): ReadonlyArray<string> => {
  const given = schemaOptions.read(options, "sqlSchema")
  const dialect = O.required(given.dialect, "sqlSchema.dialect", '"postgres" or "sqlite"')
  checkSchema(dialect, given.schema, "sqlSchema.schema")
  return statementsFor(dialect, { prefix: given.prefix ?? DEFAULT_PREFIX, schema: given.schema })
}

/** An index cannot hold long text. */
const LONGEST_PART = 200

/** No encoded text has a "#". */
export const partOf = (text: string): string => {
  const encoded = text.length > LONGEST_PART ? undefined : encode(text)
  return encoded !== undefined && encoded.length <= LONGEST_PART ? encoded : `#${digest(text)}`
}

export const idOf = (kind: string, { key, name }: StoreId): string => `${kind}:${partOf(name)}:${partOf(key)}`
