/** What a database's errors mean. Effect's client wraps them, so each cause is looked at. */
import { type Place, tableOf } from "./schema.ts"

/** The database is there, and has refused. */
export class Refused extends Error {}

export const ABANDONED = new Error("Nobody waits for the transaction any more")

interface DatabaseError {
  readonly code?: unknown
  readonly message?: unknown
  readonly cause?: unknown
  readonly reason?: unknown
}

const chainOf = (error: unknown, depth: number = 0): ReadonlyArray<DatabaseError> => {
  if (typeof error !== "object" || error === null || depth > 5) return []
  const { cause, reason } = error as DatabaseError
  return [error, ...chainOf(cause ?? reason, depth + 1)]
}

const says = (error: unknown, state: RegExp, words?: RegExp): boolean =>
  chainOf(error).some(({ code, message }) => state.test(String(code)) || words?.test(String(message)))

export const isMissingTable = (error: unknown): boolean => says(error, /^42P01$/, /^no such table/)

/** Another process has the SQLite file, or the user has a transaction or a query open on this connection. */
export const isBusy = (error: unknown): boolean =>
  says(error, /^SQLITE_(?:BUSY|LOCKED)/, /^database (?:\w+ )?is locked|within a transaction$|connection is busy/)

/** Where the default isolation is above READ COMMITTED, a statement that meets a changed row fails, and changes nothing. */
export const isConflict = (error: unknown): boolean => says(error, /^40001$/)

/** PostgreSQL has rolled back a transaction in which this process was silent for too long. */
export const isIdleTimeout = (error: unknown): boolean => says(error, /^25P03$/)

/** A statement has waited too long for a row that another session holds. */
export const isLockTimeout = (error: unknown): boolean => says(error, /^55P03$/)

/** After a failover, a connection may lead to a server that has become a standby. */
export const isReadOnly = (error: unknown): boolean => says(error, /^25006$/)

/** A value is too large, is not in the database's encoding, or breaks a constraint. */
export const isBadValue = (error: unknown): boolean =>
  says(error, /^(?:(?:2[23]|54)\w{3}|SQLITE_(?:TOOBIG|CONSTRAINT.*))$/, /too big$|constraint failed/)

const isDenied = (error: unknown): boolean => says(error, /^(?:42501|25006|SQLITE_READONLY.*)$/, /readonly database/)

/** PostgreSQL's classes of bad data, conflicts, bad statements and locks; and anything of SQLite's, which has no server. */
const isRefusal = (error: unknown): boolean => says(error, /^(?:(?:2[235]|3F|4[02]|5[45])\w{3}|(?:ERR_)?SQLITE_.*)$/)

/** `isCreating` says that the table was missing. */
export const explained = (error: unknown, place: Place, isCreating: boolean): unknown => {
  if (error !== ABANDONED && !isRefusal(error)) return error
  const said = String(chainOf(error).at(-1)?.message)
  const advice = isCreating
    ? `The table ${tableOf(place)} is missing, and could not be made. Run the statements of sqlSchema, or grant CREATE. `
    : isDenied(error)
      ? `The store needs SELECT, INSERT, UPDATE and DELETE on ${tableOf({ prefix: place.prefix })}, in a database that can be written. `
      : ""
  return new Refused(advice === "" ? said : `${advice}The database said: ${said}`, { cause: error })
}
