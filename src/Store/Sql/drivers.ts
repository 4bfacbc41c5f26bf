/** Runs a program of statements on each kind of client, on a connection that nobody else uses meanwhile. */
import * as Effect from "effect/Effect"
import type * as SqlClient from "effect/sql/SqlClient"
import type * as SqlConnection from "effect/sql/SqlConnection"
import type { Env } from "../../internal/platform/env.ts"
import { invalid } from "../../internal/options/invalid.ts"
import * as O from "../../internal/options/options.ts"
import { ABANDONED, isReadOnly } from "./errors.ts"
import type { SqlDialect } from "./schema.ts"
import type { Program, Rows, Statement } from "./transactions.ts"

/** A `pg` Pool, a `node:sqlite` database or a better-sqlite3 database. Opening and closing it is up to you. */
export type SqlStoreClient =
  | { readonly totalCount: number; connect(...args: never): unknown }
  | { prepare(...args: never): unknown; exec(...args: never): unknown }

export interface Driver {
  readonly dialect: SqlDialect
  /** Whether nothing piles up while the database is silent. */
  readonly isBounded: boolean
  run<A>(program: Program<A>, signal: Signal): Promise<A>
}

/** Tells a program that nobody waits for it any more. */
export interface Signal {
  /** The program then sends nothing more but a rollback. */
  aborted: boolean
  /** Set by the driver, and called if the program has not ended some time after that. */
  cut?: (() => void) | undefined
}

type Query = (statement: Statement) => PromiseLike<Rows>

const isEnding = ([sql]: Statement): boolean => /^(?:ROLLBACK|PRAGMA)/.test(sql)

/** A transaction that has been given up is rolled back, so that a late one spends nothing. */
const drive = async <A>(program: Program<A>, query: Query, signal: Signal): Promise<A> => {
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
  readonly options?: { readonly max?: number }
  connect(): Promise<{
    query(text: string, values: ReadonlyArray<unknown>): Promise<{ readonly rows: Array<Rows[number]> }>
    on(event: "error", listener: (error: unknown) => void): unknown
    off(event: "error", listener: (error: unknown) => void): unknown
    release(isBroken: boolean): void
  }>
}

const onConnection = async <A>(
  connection: Awaited<ReturnType<ConnectionPool["connect"]>>,
  program: Program<A>,
  signal: Signal
): Promise<A> => {
  let [isBroken, isReleased] = [false, false]
  let lost: unknown
  // Without a listener, a connection that drops while it is checked out ends the process.
  const onError = (error: unknown): void => void ([isBroken, lost] = [true, lost ?? error])
  const release = (): void => {
    if (isReleased) return
    isReleased = true
    connection.release(isBroken)
    if (!isBroken) connection.off("error", onError)
  }
  connection.on("error", onError)
  signal.cut = () => ((isBroken = true), release())
  const query: Query = ([sql, ...values]) =>
    connection.query(sql, values).then(
      // pg's result stays reachable until a full collection, and would have the collector copy every row.
      ({ rows }) => rows.splice(0),
      (error: unknown) => {
        const { code, severity } = error as { readonly code?: string; readonly severity?: string }
        isBroken ||= sql === "ROLLBACK" || severity !== "ERROR" || isReadOnly(error)
        // The server says why it ends a session, and pg then says only that the connection is gone.
        throw code === undefined ? (lost ?? error) : error
      }
    )
  try {
    return await drive(program, query, signal)
  } finally {
    release()
  }
}

/** Its statements have no names and its settings are local, which is what a pooler in transaction mode needs. */
const viaPool = (pool: ConnectionPool): Driver => {
  /** A request for a connection cannot be taken back, and may fill a place in the pool for as long as the server is silent. */
  const connecting = new Set<Signal>()
  return {
    dialect: "postgres",
    isBounded: true,
    run: async (program, signal) => {
      const hung = [...connecting].filter(({ aborted }) => aborted).length
      if (hung >= Math.max(1, (pool.options?.max ?? 10) / 2))
        throw new Error("The pool has not given the connections that were asked for")
      connecting.add(signal)
      return onConnection(await pool.connect().finally(() => connecting.delete(signal)), program, signal)
    }
  }
}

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
    isBounded: true,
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

/**
 * A reserved connection is outside any transaction of the caller's. The client has no way to destroy one, but it drops a
 * connection whose session has ended, or that does not answer once its statement is interrupted.
 */
export const viaService = (sql: SqlClient.SqlClient, env: Env): Driver => ({
  dialect: sql.onDialectOrElse({
    pg: (): SqlDialect => "postgres",
    sqlite: (): SqlDialect => "sqlite",
    orElse: (): SqlDialect => {
      throw invalid("SqlClient", sql.driver, "a client for PostgreSQL or SQLite")
    }
  }),
  isBounded: sql.onDialectOrElse({ sqlite: () => true, orElse: () => false }),
  run: <A>(program: Program<A>, signal: Signal) => {
    const run = Effect.runPromiseWith(env.context)
    const cut = new AbortController()
    signal.cut = () => cut.abort()
    const using = (connection: SqlConnection.Connection): Promise<A> => {
      const query: Query = ([text, ...values]) =>
        run(connection.executeUnprepared(text, values, undefined), text === "ROLLBACK" && cut.signal.aborted ? {} : cut)
      return drive(program, query, signal).catch(async (error: unknown) => {
        if (isReadOnly(error)) await query(["SELECT pg_terminate_backend(pg_backend_pid())"]).then(null, () => {})
        throw error
      })
    }
    const reserved = Effect.flatMap(sql.reserve, (connection) =>
      Effect.uninterruptible(Effect.promise(() => using(connection)))
    )
    return run(Effect.scoped(reserved), cut)
  }
})
