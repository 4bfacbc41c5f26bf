/** The database, as a transport: writes share transactions, reads share statements, and the table is made when missing. */
import type { Transport } from "../connection/connection.ts"
import type { Driver, Signal } from "./drivers.ts"
import { ABANDONED, explained, isBusy, isIdleTimeout, isMissingTable, Refused } from "./errors.ts"
import { Failed, Lane, type Sized } from "./lane.ts"
import type { Location } from "./location.ts"
import {
  type RowChange,
  create,
  type Program,
  read,
  readCircuits,
  stateIn,
  statusOf,
  type RowId
} from "./transactions.ts"
import { Writer } from "./writer.ts"

export type SqlRequest =
  | ({ readonly _tag: "Change" } & RowChange & Sized)
  | { readonly _tag: "Read"; readonly id: string }
  | { readonly _tag: "Circuits"; readonly policies: ReadonlyArray<string>; readonly since: number; readonly id?: never }
  | { readonly _tag: "Status"; readonly transaction: string; readonly id?: never }

type Only<Tag> = Extract<SqlRequest, { readonly _tag: Tag }>

const BUSY_PAUSE_MS = 3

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

  const writes = new Writer(location.target, run)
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
  const answer = async (request: Only<"Circuits" | "Status">, signal: Signal): Promise<unknown> => {
    if (request._tag === "Circuits")
      return run((target) => readCircuits(target, request.policies, request.since), signal)
    const status = await run(() => statusOf(request.transaction), signal)
    if (status === "in progress") throw new Refused("The transaction has not ended")
    return status
  }
  const polls = new Lane<Only<"Circuits" | "Status">>(patienceMs, async (requests, signal) => {
    const results: Array<unknown> = []
    for (const request of requests)
      results.push(await answer(request, signal).catch((error: unknown) => new Failed(error)))
    return results
  })
  const lanes = { Change: writes, Read: reads, Circuits: polls, Status: polls }
  const laneOf = ({ _tag }: SqlRequest): Lane<SqlRequest> => lanes[_tag] as Lane<SqlRequest>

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
