/** Runs a program of statements on each kind of client, on a connection that nobody else uses meanwhile. */
import * as Effect from "effect/Effect"
import type * as SqlClient from "effect/sql/SqlClient"
import type { Env } from "../../internal/platform/env.ts"
import { invalid } from "../../internal/options/invalid.ts"
import * as O from "../../internal/options/options.ts"
import type { SqlDialect } from "./schema.ts"
import type { Program, Rows, Statement } from "./transactions.ts"

/** A `pg` Pool, a `node:sqlite` database or a better-sqlite3 database. Opening and closing it is up to you. */
export type SqlStoreClient =
  | { readonly totalCount: number; connect(...args: never): unknown }
  | { prepare(...args: never): unknown; exec(...args: never): unknown }

export interface Driver {
  readonly dialect: SqlDialect
  /** `signal` aborts once nobody waits for the result. */
  run<A>(program: Program<A>, signal: { readonly aborted: boolean }): Promise<A>
}

type Query = (statement: Statement) => PromiseLike<Rows>

export const ABANDONED = new Error("Nobody waits for the transaction any more")

const isEnding = ([sql]: Statement): boolean => /^(?:ROLLBACK|PRAGMA)/.test(sql)

/** A transaction that has been given up is rolled back, so that a late one spends nothing. */
const drive = async <A>(program: Program<A>, query: Query, signal: { readonly aborted: boolean }): Promise<A> => {
  for (let step = program.next([]); ;) {
    if (step.done === true) return step.value
    const answer = signal.aborted && !isEnding(step.value) ? Promise.reject(ABANDONED) : query(step.value)
    step = await answer.then(
      (rows) => program.next(rows),
      (error: unknown) => program.throw(error)
    )
  }
}

interface ConnectionPool {
  connect(): Promise<{
    query(text: string, values: ReadonlyArray<unknown>): Promise<{ readonly rows: Array<Rows[number]> }>
    on(event: "error", listener: () => void): unknown
    off(event: "error", listener: () => void): unknown
    release(isBroken: boolean): void
  }>
}

/** Its statements have no names and its settings are local, which is what a pooler in transaction mode needs. */
const viaPool = (pool: ConnectionPool): Driver => ({
  dialect: "postgres",
  run: async (program, signal) => {
    const connection = await pool.connect()
    let isBroken = false
    // Without a listener, a connection that drops while it is checked out ends the process.
    const onError = (): void => void (isBroken = true)
    connection.on("error", onError)
    const query: Query = ([sql, ...values]) =>
      connection.query(sql, values).then(
        // pg's result stays reachable until a full collection, and would have the collector copy every row.
        ({ rows }) => rows.splice(0),
        (error: unknown) => {
          isBroken ||= sql === "ROLLBACK" || (error as { readonly severity?: string }).severity !== "ERROR"
          throw error
        }
      )
    try {
      return await drive(program, query, signal)
    } finally {
      connection.release(isBroken)
      if (!isBroken) connection.off("error", onError)
    }
  }
})

interface PreparedStatement {
  /** better-sqlite3 says whether it gives rows, and refuses `all` if not. */
  readonly reader?: boolean
  /** node:sqlite has it, and takes its default from the database. */
  setReturnArrays?(on: boolean): void
  all(...values: Array<unknown>): Rows
  run(...values: Array<unknown>): unknown
}

/** The whole program runs in one go, so that none of the user's statements can fall inside our transaction. */
const viaSqlite = (database: { prepare(sql: string): PreparedStatement }): Driver => {
  const prepared = new Map<string, PreparedStatement>()
  const query = ([sql, ...values]: Statement): Rows => {
    const statement = prepared.get(sql) ?? database.prepare(sql)
    statement.setReturnArrays?.(false)
    // A pragma does its work as it is prepared.
    if (!sql.startsWith("PRAGMA")) prepared.set(sql, statement)
    return statement.reader === false ? (statement.run(...values), []) : statement.all(...values)
  }
  return {
    dialect: "sqlite",
    run: async (program) => {
      for (let step = program.next([]); ;) {
        if (step.done === true) return step.value
        let rows: Rows
        try {
          rows = query(step.value)
        } catch (error) {
          step = program.throw(error)
          continue
        }
        step = program.next(rows)
      }
    }
  }
}

export const client: O.Kind<Driver> = {
  shape: O.callback().shape,
  read: (value, path) => {
    const given = (value ?? {}) as Readonly<Record<string, unknown>>
    if (typeof given.connect === "function" && "totalCount" in given) return viaPool(value as ConnectionPool)
    if (typeof given.prepare === "function" && typeof given.exec === "function")
      return viaSqlite(value as Parameters<typeof viaSqlite>[0])
    // The client is not shown, since it holds a password.
    const kind =
      typeof given.query === "function" ? "a single connection, whose transactions are yours" : `a ${typeof value}`
    throw invalid(path, kind, "a pg Pool, a node:sqlite database or a better-sqlite3 database")
  }
}

/** A reserved connection is outside any transaction of the caller's. */
export const viaService = (sql: SqlClient.SqlClient, env: Env): Driver => ({
  dialect: sql.onDialectOrElse({
    pg: (): SqlDialect => "postgres",
    sqlite: (): SqlDialect => "sqlite",
    orElse: (): SqlDialect => {
      throw invalid("SqlClient", sql.driver, "a client for PostgreSQL or SQLite")
    }
  }),
  run: (program, signal) => {
    const run = Effect.runPromiseWith(env.context)
    return run(
      Effect.scoped(
        Effect.flatMap(sql.reserve, (connection) =>
          Effect.promise(() =>
            drive(program, ([text, ...values]) => run(connection.executeUnprepared(text, values, undefined)), signal)
          )
        )
      )
    )
  }
})
