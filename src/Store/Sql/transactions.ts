/** What is sent to the database. Each is a generator of statements, so that a driver can run it with or without promises. */
import { type Place, type SqlDialect, statementsFor, tableOf } from "./schema.ts"

export type Statement = readonly [sql: string, ...parameters: Array<string | number>]
export type Rows = ReadonlyArray<Readonly<Record<string, unknown>>>
export type Program<A> = Generator<Statement, A, Rows>

export interface RowId extends Place {
  readonly dialect: SqlDialect
  /** How long a transaction may hold a lock while its process is silent. */
  readonly patienceMs: number
  /** How long a statement may wait for a lock. Default: `patienceMs`. */
  readonly lockWaitMs?: number
}

/** A row as a transaction has it. An operation sets `state` to change it. */
export interface Cell {
  /** JSON at first, and then whatever an operation has made of it. Undefined if there is none, or it has expired. */
  state: { readonly until: number } | undefined
  isChanged: boolean
  /** For a circuit, the name that its watchers ask for. */
  policy: string | null
  /** PostgreSQL's id of the transaction, if the row is locked in one. */
  readonly transaction: string | undefined
}

export interface RowChange<A = unknown> {
  readonly id: string
  /** Set if the database may have to be asked later whether the change was made. */
  readonly needsTransaction?: boolean
  /** Set for a row that processes often read and seldom write. */
  readonly isPolled?: boolean
  /** It may run again, if the transaction has to. */
  apply(cell: Cell, now: number): A
}

/** Milliseconds since 1970. */
export const CLOCK = {
  // As text, which no type parser of the user's turns into something else.
  postgres: "(extract(epoch FROM clock_timestamp()) * 1000)::text",
  sqlite: "round((julianday('now') - 2440587.5) * 86400000)"
}

/** The most expired rows that one transaction deletes. */
export const SWEEP = 500

export const idsOf = (changes: ReadonlyArray<RowChange>): ReadonlyArray<string> => [
  ...new Set(changes.map(({ id }) => id))
]

/** A row that cannot be read is as good as none. */
export const stateIn = (text: unknown, now: number): Cell["state"] => {
  if (text === undefined || text === "") return undefined
  try {
    const state = JSON.parse(text as string) as { readonly until: number }
    return state.until > now ? state : undefined
  } catch {
    return undefined
  }
}

/** Only a statement that has begun the transaction may end it. It could be the user's otherwise. */
function* inTransaction<A>({ dialect }: RowId, writes: boolean, body: Program<A>): Program<A> {
  if (dialect === "postgres" && !writes) return yield* body
  yield [dialect === "postgres" ? "BEGIN ISOLATION LEVEL READ COMMITTED" : writes ? "BEGIN IMMEDIATE" : "BEGIN"]
  try {
    const result = yield* body
    yield ["COMMIT"]
    return result
  } catch (error) {
    try {
      yield ["ROLLBACK"]
    } catch {
      // The transaction has ended already, or the connection has.
    }
    throw error
  }
}

/** SQLite waits for a busy file by blocking the thread, so the user's setting is lowered meanwhile. */
function* impatiently<A>({ dialect }: RowId, body: Program<A>): Program<A> {
  if (dialect === "postgres") return yield* body
  const [{ timeout } = {}] = yield ["PRAGMA busy_timeout"]
  yield ["PRAGMA busy_timeout = 2"]
  try {
    return yield* body
  } finally {
    yield [`PRAGMA busy_timeout = ${Number(timeout)}`]
  }
}

const atomically = <A>(target: RowId, writes: boolean, body: Program<A>): Program<A> =>
  impatiently(target, inTransaction(target, writes, body))

/** The elements of the JSON list that is the first parameter. */
const listed = (dialect: SqlDialect): string =>
  dialect === "postgres" ? "SELECT json_array_elements_text($1::text::json)" : "SELECT value FROM json_each(?)"

export function* select(
  { dialect, ...place }: RowId,
  more: string,
  where: string,
  ...parameters: Array<string | number>
): Program<readonly [Rows, number]> {
  const rows = yield [
    `SELECT id, state, ${more}, now FROM (SELECT ${CLOCK[dialect]} AS now) AS clock LEFT JOIN ${tableOf(place)} AS stored ON ${where}`,
    ...parameters
  ]
  return [rows.filter(({ id }) => id !== null), Number(rows[0]!.now)]
}

export const read = (target: RowId, ids: ReadonlyArray<string>): Program<readonly [Rows, number]> =>
  atomically(target, false, select(target, "policy", `id IN (${listed(target.dialect)})`, JSON.stringify(ids)))

export const readCircuits = (
  target: RowId,
  policies: ReadonlyArray<string>,
  since: number
): Program<readonly [Rows, number]> => {
  const where = `policy IN (${listed(target.dialect)}) AND changed_at > ${target.dialect === "postgres" ? "$2::text::float8" : "CAST(? AS REAL)"}`
  return atomically(target, false, select(target, "policy", where, JSON.stringify(policies), String(since)))
}

export const lockWaitOf = ({ patienceMs, lockWaitMs = patienceMs }: RowId): string => String(Math.ceil(lockWaitMs))

/** Those of the rows that another session has locked. */
export function* held(target: RowId, ids: ReadonlyArray<string>): Program<ReadonlyArray<unknown>> {
  const all = `SELECT id FROM ${tableOf(target)} WHERE id IN (${listed("postgres")})`
  const rows = yield [`${all} EXCEPT SELECT id FROM (${all} FOR UPDATE SKIP LOCKED) AS free`, JSON.stringify(ids)]
  return rows.map(({ id }) => id)
}

/** A server that has taken over may not have reached that id, and then has not made the change either. */
export function* statusOf(transaction: string): Program<unknown> {
  const [{ status } = {}] = yield [
    "SELECT CASE WHEN $1::text::bigint < txid_current() THEN txid_status($1::text::bigint) ELSE 'aborted' END AS status",
    transaction
  ]
  return status
}

/** Every transaction locks its rows in the order of their ids, so none can deadlock. The time is read once all are held. */
function* lock(target: RowId, ids: ReadonlyArray<string>): Program<readonly [Rows, number]> {
  if (target.dialect === "sqlite")
    return yield* select(target, "keep_until", `id IN (${listed("sqlite")})`, JSON.stringify(ids))
  const settings = "set_config('lock_timeout', $2, true), set_config('idle_in_transaction_session_timeout', $3, true)"
  const rows = yield [
    `INSERT INTO ${tableOf(target)} AS stored (id, state, keep_until)
     SELECT id, '', 0 FROM (SELECT ${settings}) AS settings, json_array_elements_text($1::text::json) AS wanted (id) ORDER BY id COLLATE "C"
     ON CONFLICT (id) DO UPDATE SET keep_until = stored.keep_until RETURNING id, state, keep_until::text, policy, txid_current()::text AS transaction, ${CLOCK.postgres} AS now`,
    JSON.stringify(ids),
    lockWaitOf(target),
    String(Math.ceil(target.patienceMs))
  ]
  return [rows, Math.max(...rows.map(({ now }) => Number(now)))]
}

export const GIVEN =
  "json_to_recordset($1::text::json) AS given (id text, state text, keep float8, policy text, at float8)"

const store = ({ dialect, ...place }: RowId, rows: ReadonlyArray<object>): Statement => [
  dialect === "postgres"
    ? `UPDATE ${tableOf(place)} AS stored SET state = given.state, keep_until = given.keep, policy = given.policy, changed_at = given.at
       FROM ${GIVEN} WHERE stored.id = given.id`
    : `INSERT OR REPLACE INTO ${tableOf(place)} (id, state, keep_until, policy, changed_at)
       SELECT ${["id", "state", "keep", "policy", "at"].map((name) => `json_extract(value, '$.${name}')`).join(", ")} FROM json_each(?)`,
  JSON.stringify(rows)
]

const sweep = ({ dialect, ...place }: RowId, now: number): Statement => {
  const [before, skip] =
    dialect === "postgres" ? ["$1::text::float8", " FOR UPDATE SKIP LOCKED"] : ["CAST(? AS REAL)", ""]
  const table = tableOf(place)
  return [
    `DELETE FROM ${table} WHERE id IN (SELECT id FROM ${table} WHERE keep_until < ${before} LIMIT ${SWEEP}${skip}) RETURNING 1 AS gone`,
    String(now)
  ]
}

/** Applies `changes` to the rows as they were read `now`. Gives their results, and the rows to write. */
export const applied = (
  changes: ReadonlyArray<RowChange>,
  rows: Rows,
  now: number
): readonly [results: ReadonlyArray<unknown>, changed: ReadonlyArray<{ readonly id: string }>] => {
  const stored = new Map(rows.map((row) => [row.id, row]))
  const transaction = rows[0]?.transaction as string | undefined
  const cells = new Map<string, Cell>(
    idsOf(changes).map((id) => [
      id,
      { state: stateIn(stored.get(id)?.state, now), isChanged: false, policy: null, transaction }
    ])
  )
  const results = changes.map((change) => change.apply(cells.get(change.id)!, now))
  const changed = [...cells].flatMap(([id, { isChanged, policy, state }]) => {
    if (!isChanged) return []
    const [until, kept] = [state?.until ?? now, Number(stored.get(id)?.keep_until ?? 0)]
    // A row gets a little longer than it needs, so that most writes leave its index entry alone.
    const keep = until <= kept ? kept : until + (until - now) / 10 + 1000
    return { id, state: JSON.stringify(state ?? null), keep, policy, at: policy === null ? null : now }
  })
  return [results, changed]
}

export interface Written {
  /** One for each change. `AGAIN` says that it was not made. */
  readonly results: ReadonlyArray<unknown>
  /** How many rows were changed, and how many were new. */
  readonly changed: number
  readonly added: number
  /** How many expired rows were deleted. */
  readonly swept?: number
}

function* locking(target: RowId, changes: ReadonlyArray<RowChange>, sweeps: boolean): Program<Written> {
  const ids = idsOf(changes)
  const [rows, now] = yield* lock(target, ids)
  const [results, changed] = applied(changes, rows, now)
  if (changed.length > 0) yield store(target, changed)
  const swept = sweeps ? (yield sweep(target, now)).length : 0
  return {
    results,
    swept,
    changed: changed.length,
    added: ids.length - rows.filter(({ state }) => state !== "").length
  }
}

/** Applies all `changes` in one transaction. */
export const write = (target: RowId, changes: ReadonlyArray<RowChange>, sweeps: boolean): Program<Written> =>
  atomically(target, true, locking(target, changes, sweeps))

/** PostgreSQL's IF NOT EXISTS fails when two sessions race, so they take a lock first. */
function* creating(target: RowId): Program<void> {
  const { dialect } = target
  // The lock's name has no schema, as in earlier releases.
  if (dialect === "postgres")
    yield ["SELECT pg_advisory_xact_lock(hashtext($1))::text", tableOf({ ...target, schema: undefined })]
  for (const statement of statementsFor(dialect, target)) yield [statement]
}

export const create = (target: RowId): Program<void> => atomically(target, true, creating(target))
