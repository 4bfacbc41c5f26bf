import * as Cause from "effect/Cause"
import * as Exit from "effect/Exit"
import type { StoreError } from "../../Errors.ts"
import type { Connection } from "../connection/connection.ts"
import type { CircuitUpdate } from "../index.ts"
import { Poll } from "../connection/poll.ts"
import type { SqlRequest } from "./database.ts"
import { type Rows, stateIn } from "./transactions.ts"

type StoredCircuit = CircuitUpdate["circuits"][number]

interface Watcher {
  readonly policy: string
  readonly listener: (update: CircuitUpdate | StoreError) => void
  /** The database's time at its last read, and the versions that this gave. */
  readAt: number
  seen: ReadonlyMap<string, number>
  isReading: boolean
}

/** One statement reads the changes of all names. A pooler in transaction mode would not carry notifications. */
export class CircuitPoll {
  private readonly connection: Connection<SqlRequest, unknown>
  private readonly overlapMs: number
  private readonly watchers = new Poll<Watcher>((watchers) => this.read(watchers))

  /** A change is stamped before it is committed, so each read goes back `overlapMs` before the last. */
  constructor(connection: Connection<SqlRequest, unknown>, overlapMs: number) {
    this.connection = connection
    this.overlapMs = overlapMs
  }

  watch(policy: string, listener: Watcher["listener"]): () => void {
    return this.watchers.add({ policy, listener, readAt: 0, seen: new Map(), isReading: false })
  }

  close(): void {
    this.watchers.close()
  }

  private read(watchers: ReadonlyArray<Watcher>): void {
    for (const watcher of watchers) watcher.isReading = true
    const since = Math.min(...watchers.map(({ readAt }) => readAt)) - this.overlapMs
    this.connection.call(
      { _tag: "Circuits", policies: watchers.map(({ policy }) => policy), since },
      (reply) => reply as readonly [Rows, number],
      (exit) => {
        for (const watcher of watchers) {
          watcher.isReading = false
          if (!this.watchers.has(watcher)) continue
          watcher.listener(
            Exit.isSuccess(exit) ? this.news(watcher, ...exit.value) : (Cause.squash(exit.cause) as StoreError)
          )
        }
      }
    )
  }

  private news(watcher: Watcher, rows: Rows, now: number): CircuitUpdate {
    const { seen } = watcher
    const all = rows.flatMap(
      ({ policy, state }) => (policy === watcher.policy && (stateIn(state, now) as StoredCircuit | undefined)) || []
    )
    watcher.readAt = now
    watcher.seen = new Map(all.map(({ key, version }) => [key, version]))
    return {
      now,
      circuits: all
        .filter(({ key, version }) => seen.get(key) !== version)
        .map(({ key, value, version }) => ({ key, value, version }))
    }
  }
}
