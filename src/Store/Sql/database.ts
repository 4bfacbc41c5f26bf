/** The database, as a transport: writes share transactions, reads share statements, and the table is made when missing. */
import type { Transport } from "../connection/connection.ts"
import { ABANDONED, type Driver, type Signal } from "./drivers.ts"
import { explained, isBadValue, isBusy, isIdleTimeout, isMissingTable, Refused } from "./errors.ts"
import { AGAIN, Failed, Lane, type Sized } from "./lane.ts"
import type { Location } from "./location.ts"
import {
  type RowChange,
  create,
  idsOf,
  type Program,
  read,
  readCircuits,
  stateIn,
  SWEEP,
  type RowId,
  write
} from "./transactions.ts"
import { writeUnlocked } from "./unlocked.ts"

export type SqlRequest =
  | ({ readonly _tag: "Change" } & RowChange & Sized)
  | { readonly _tag: "Read"; readonly id: string }
  | { readonly _tag: "Circuits"; readonly policies: ReadonlyArray<string>; readonly since: number; readonly id?: never }

type Only<Tag> = Extract<SqlRequest, { readonly _tag: Tag }>

/** Expired rows are swept by a transaction that is under way anyway: after this long, or half a sweep's worth of new rows. */
const SWEEP_GAP_MS = 10_000
/** Once another process has changed a row between our read and our write, transactions take locks for this long. */
const CONTENDED_MS = 1000
const BUSY_PAUSE_MS = 3

const checksumOf = (id: string): number => {
  let sum = 0
  for (let index = 0; index < id.length; index++) sum += id.charCodeAt(index)
  return sum
}

/** Writes the changes. If the database refuses a value, the batch is halved until only that value's row fails. */
const apartIfRefused = async (
  changes: ReadonlyArray<RowChange>,
  written: (changes: ReadonlyArray<RowChange>) => Promise<ReadonlyArray<unknown>>
): Promise<ReadonlyArray<unknown>> => {
  try {
    return await written(changes)
  } catch (error) {
    const ids = idsOf(changes)
    if (ids.length === 1 || !isBadValue(error)) return changes.map(() => new Failed(error))
    const first = new Set(ids.slice(0, ids.length >> 1))
    const half = async (isFirst: boolean): Promise<Array<unknown>> => [
      ...(await apartIfRefused(
        changes.filter(({ id }) => first.has(id) === isFirst),
        written
      ))
    ]
    const [head, tail] = [await half(true), await half(false)]
    return changes.map(({ id }) => (first.has(id) ? head : tail).shift())
  }
}

export const transportOf = (driver: Driver, location: Location): Transport<SqlRequest, unknown> => {
  const { dialect, patienceMs } = location.target
  const run = async <A>(
    program: (target: RowId) => Program<A>,
    signal: Signal,
    isCreating: boolean = false
  ): Promise<A> => {
    for (let hasCreated = isCreating; ;) {
      try {
        return await driver.run(location.run(program), signal)
      } catch (error) {
        if (isBusy(error) || isIdleTimeout(error)) {
          await new Promise((resolve) => setTimeout(resolve, BUSY_PAUSE_MS))
          if (signal.aborted) throw explained(ABANDONED, location.target, false)
        } else if (isMissingTable(error) && !hasCreated) {
          await run(create, signal, true)
          hasCreated = true
        } else throw explained(error, location.target, isCreating)
      }
    }
  }

  let [sweptAt, unswept] = [-Infinity, 0]
  const writingLane = (): Lane<Only<"Change">> => {
    let [hasLost, hasWritten, locksUntil] = [false, true, -Infinity]
    return new Lane(patienceMs, async (requests, signal) => {
      const now = performance.now()
      // A lock is a write. So once a batch has only been refused, the next one reads first.
      const sweeps = unswept >= SWEEP / 2 || (hasWritten && now - sweptAt > SWEEP_GAP_MS)
      if (sweeps) [sweptAt, unswept] = [now, 0]
      const locks = sweeps || hasLost || (hasWritten && now < locksUntil) || dialect === "sqlite"
      const written = async (changes: ReadonlyArray<RowChange>): Promise<ReadonlyArray<unknown>> => {
        const { added, changed, results, swept } = await run(
          (target) => (locks ? write(target, changes, sweeps) : writeUnlocked(target, changes)),
          signal
        )
        // A sweep that was full has left more to do, so the next batch sweeps too.
        unswept += swept === SWEEP ? SWEEP : added
        hasWritten = changed > 0
        return results
      }
      const results = await apartIfRefused(requests, written)
      hasLost = results.includes(AGAIN)
      if (hasLost) locksUntil = performance.now() + CONTENDED_MS
      return results
    })
  }
  // With two, PostgreSQL works on one batch while this process prepares the other. A row always has the same lane.
  const writes = Array.from({ length: dialect === "postgres" ? 2 : 1 }, writingLane)
  const reads = new Lane<Only<"Read">>(patienceMs, async (requests, signal) => {
    const [rows, now] = await run(
      (target) =>
        read(
          target,
          requests.map(({ id }) => id)
        ),
      signal
    )
    const states = new Map(rows.map(({ id, state }) => [id, stateIn(state, now)]))
    return requests.map(({ id }) => ({ state: states.get(id) }))
  })
  const polls = new Lane<Only<"Circuits">>(patienceMs, async (requests, signal) => {
    const results: Array<unknown> = []
    for (const { policies, since } of requests)
      results.push(await run((target) => readCircuits(target, policies, since), signal))
    return results
  })
  const laneOf = (request: SqlRequest): Lane<SqlRequest> =>
    (request._tag === "Change"
      ? writes[checksumOf(request.id) % writes.length]!
      : request._tag === "Read"
        ? reads
        : polls) as Lane<SqlRequest>

  return {
    label: dialect === "postgres" ? "PostgreSQL" : "SQLite",
    send: (request) => laneOf(request).add(request),
    abandon: (request) => laneOf(request).abandon(request),
    isBounded: driver.isBounded,
    keyOf: () => "",
    addressOf: () => "",
    ping: () => ({ _tag: "Read", id: "" }),
    isRefusal: (error) => error instanceof Refused
  }
}
