/** Keeps a store to one table, though the app may give each pooled connection a `search_path` of its own. */
import { tableNameOf, tableOf } from "./schema.ts"
import type { Program, RowId } from "./transactions.ts"

const FIND = `SELECT coalesce((SELECT nspname FROM pg_class, pg_namespace AS n WHERE pg_class.oid = to_regclass($1) AND n.oid = relnamespace), current_schema())::text AS own,
  (SELECT json_agg(schemaname ORDER BY schemaname) FROM pg_tables WHERE tablename = $2::text)::text AS schemas`

export class Location {
  /** It has the schema once that is known. */
  target: RowId
  private readonly warn: (message: string) => void

  constructor(target: RowId, warn: (message: string) => void) {
    this.target = target
    this.warn = warn
  }

  /** Runs a program on the table. The first one looks where its connection finds the table, or would make it. */
  *run<A>(program: (target: RowId) => Program<A>): Program<A> {
    const { dialect, prefix } = this.target
    if (dialect === "postgres" && this.target.schema === undefined) {
      const [{ own, schemas } = {}] = yield [FIND, tableOf({ prefix }), tableNameOf(prefix)]
      if (typeof own === "string") this.settle(own, JSON.parse((schemas as string | null) ?? "[]") as Array<string>)
    }
    return yield* program(this.target)
  }

  private settle(schema: string, all: ReadonlyArray<string>): void {
    if (this.target.schema !== undefined) return
    this.target = { ...this.target, schema }
    const other = all.find((each) => each !== schema)
    if (other === undefined) return
    this.warn(
      `The SQL store uses ${tableOf(this.target)}, but ${tableOf({ ...this.target, schema: other })} exists too. ` +
        "Processes that use different tables share nothing. Give SqlStoreLayer a schema."
    )
  }
}
