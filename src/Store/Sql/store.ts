/** The store's operations, each a change to one row. The rules are those of the memory store. */
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import type { Connection, Urgency } from "../connection/connection.ts"
import type { LeaseId, QuotaLimit, QuotaReply, StoreId, StoreService, Turn, Versioned } from "../index.ts"
import { alone, type Grant, Leases, type SavedLeases } from "../leases/leases.ts"
import { LONGEST_MS } from "../longest.ts"
import { Quota, type SavedQuota } from "../quotas/quota.ts"
import { CircuitPoll } from "./circuitPoll.ts"
import type { SqlRequest } from "./database.ts"
import type { Sized } from "./lane.ts"
import { idOf, partOf } from "./schema.ts"
import type { Cell, RowChange } from "./transactions.ts"

/** A lock's last token outlasts its leases by this long. After that, the clock has passed it. */
const TOKEN_MS = 600_000

const utf8 = new TextEncoder()

type Stored = Versioned & { readonly until: number }

/** Versions and tokens follow the clock in microseconds, so they also rise past a row that has gone. */
const after = (last: number, now: number): number => Math.max(last + 1, Math.floor(now * 1000))

class LeaseRow {
  readonly leases: Leases
  token: number

  constructor(saved: { readonly leases: SavedLeases; readonly token: number } | undefined) {
    this.leases = new Leases(saved?.leases ?? { until: 0, holders: [], line: [] })
    this.token = saved?.token ?? 0
  }

  get until(): number {
    return Math.max(this.leases.until, this.token / 1000) + TOKEN_MS
  }

  toJSON(): object {
    return { until: this.until, leases: this.leases, token: this.token }
  }
}

export const makeSqlStore = (
  connection: Connection<SqlRequest, unknown>,
  overlapMs: number
): StoreService & { readonly close: Effect.Effect<void> } => {
  const poll = new CircuitPoll(connection, overlapMs)
  /** Only a lease that was granted is worth releasing during an outage. */
  const granted = new Set<string>()

  const change = <A>(
    id: string,
    apply: (cell: Cell, now: number) => A,
    urgency?: Urgency<A> & Pick<Sized, "size"> & Pick<RowChange, "isPolled">
  ): Effect.Effect<A, StoreError> =>
    Effect.callback((answer) =>
      connection.call({ _tag: "Change", id, apply, ...(urgency as Urgency<unknown>) }, (reply) => reply as A, answer)
    )

  const onQuota = <A>(
    id: StoreId,
    limits: ReadonlyArray<QuotaLimit>,
    use: (quota: Quota, now: number, cell: Cell) => A,
    urgency: Urgency<A>,
    afresh: boolean = false
  ): Effect.Effect<A, StoreError> =>
    change(
      idOf("quota", id),
      (cell, now) => {
        const state = afresh ? undefined : cell.state
        const quota =
          state instanceof Quota
            ? state
            : state === undefined
              ? new Quota(limits, now)
              : Quota.from(state as SavedQuota)
        const result = use(quota, now, cell)
        Object.assign(cell, { state: quota, isChanged: quota.isChanged })
        return result
      },
      urgency
    )

  /** Calls `then` once it is certain that a transaction whose connection was lost has been rolled back. */
  const ifRolledBack = (transaction: string, then: () => void): void => {
    const onDoubt = (status: unknown): void => (status === undefined ? ifRolledBack(transaction, then) : read(status))
    const read = (status: unknown): void => (status === "aborted" ? then() : undefined)
    connection.call({ _tag: "Status", transaction, insists: true, owed: true, onDoubt }, read, () => {})
  }

  /** Corrects a charge. That must not happen twice, so it is sent again only if it surely was not made. */
  const correct = <A>(
    id: StoreId,
    limits: ReadonlyArray<QuotaLimit>,
    use: (quota: Quota, now: number) => A
  ): Effect.Effect<A, StoreError> =>
    Effect.suspend(() => {
      let madeIn: Cell | undefined
      const again = (): void => void Effect.runFork(correct(id, limits, use))
      const onDoubt = (reply: A | undefined): void => {
        if (madeIn === undefined) again()
        else if (reply === undefined && madeIn.transaction !== undefined) ifRolledBack(madeIn.transaction, again)
      }
      const urgency = { insists: true, owed: true, needsTransaction: true, onDoubt }
      return onQuota(id, limits, (quota, now, cell) => ((madeIn = cell), use(quota, now)), urgency)
    })

  const onLeases = <A>(
    id: Omit<LeaseId, "holder">,
    use: (row: LeaseRow, now: number) => A,
    urgency: Urgency<A>
  ): Effect.Effect<A, StoreError> =>
    change(
      idOf(id.stage, id),
      (cell, now) => {
        const row =
          cell.state instanceof LeaseRow
            ? cell.state
            : new LeaseRow(cell.state as ConstructorParameters<typeof LeaseRow>[0])
        const result = use(row, now)
        Object.assign(cell, { state: row, isChanged: row.leases.isChanged })
        return result
      },
      { ...urgency, isPolled: true }
    )

  const release = (id: LeaseId, insists: boolean): Effect.Effect<void, StoreError> =>
    Effect.asVoid(onLeases(id, ({ leases }) => (leases.release(id.holder), true), { insists, owed: true }))

  const grant = (
    id: Omit<LeaseId, "holder">,
    limit: number,
    ttlMs: number,
    turn: Turn<ReadonlyArray<string>>
  ): Effect.Effect<Grant, StoreError> => {
    const holdersOf = (reply: Grant | undefined): ReadonlyArray<string> =>
      turn.calls.slice(0, reply?.fencingTokens.length).flat()
    const onDoubt = (reply: Grant | undefined): void =>
      holdersOf(reply).forEach((holder) => Effect.runFork(release({ ...id, holder }, true)))
    const asked = onLeases(
      id,
      (row, now) =>
        row.leases.grant(limit, Math.min(ttlMs, LONGEST_MS), turn, now, () => (row.token = after(row.token, now))),
      { onDoubt }
    )
    return Effect.tap(asked, (reply) => Effect.sync(() => holdersOf(reply).forEach((holder) => granted.add(holder))))
  }

  /** Gives whether it was written, and what is stored afterwards. */
  const writeText = (
    cell: Cell,
    now: number,
    next: { readonly key?: string; readonly value: string | undefined },
    keepMs: number,
    basedOn: number
  ): Versioned & { readonly written: boolean } => {
    const { value, version = 0 } = (cell.state ?? {}) as Partial<Stored>
    if (version > basedOn) return { written: false, version, value }
    const state = { ...next, until: now + Math.min(keepMs, LONGEST_MS), version: after(version, now) }
    Object.assign(cell, { state, isChanged: true })
    return { written: true, version: state.version, value: state.value }
  }

  const late = <A>(onLate: ((reply: A) => void) | undefined): Urgency<A> => ({
    onDoubt: onLate && ((reply) => reply !== undefined && onLate(reply))
  })

  return {
    close: Effect.andThen(
      Effect.sync(() => poll.close()),
      connection.close
    ),
    quota: (id, limits, action) => {
      const act = (quota: Quota, now: number): QuotaReply => quota.act(limits, action, now)
      if (action._tag === "Refund") return correct(id, limits, act)
      return onQuota(id, limits, act, action._tag === "Take" ? late(action.onLate) : {}, action._tag === "Reset")
    },
    takeTurn: (id, limits, turn, onLate) =>
      onQuota(id, limits, (quota, now) => quota.takeTurn(limits, turn, now), late(onLate)),
    adjust: (id, limits, changes, takenAt) =>
      correct(id, limits, (quota, now) => quota.adjust(limits, changes, takenAt, now)),
    acquire: (id, limit, ttlMs) =>
      Effect.map(grant(id, limit, ttlMs, alone(id.holder)), ({ fencingTokens, held }) => ({
        fencingToken: fencingTokens[0],
        held
      })),
    acquireTurn: grant,
    renew: (id, ttlMs) =>
      onLeases(id, ({ leases }, now) => leases.renew(id.holder, Math.min(ttlMs, LONGEST_MS), now), { insists: true }),
    release: (id) => Effect.suspend(() => release(id, granted.delete(id.holder))),
    readEntry: (id) =>
      Effect.suspend(() =>
        connection.run({ _tag: "Read", id: idOf("cache", id) }, (reply) => {
          const { value, version = 0 } = (reply as { readonly state?: Stored }).state ?? {}
          return { version, value }
        })
      ),
    writeEntry: (id, value, keepMs, basedOn) =>
      change(idOf("cache", id), (cell, now) => writeText(cell, now, { value }, keepMs, basedOn).written, {
        size: utf8.encode(value).length
      }),
    writeCircuit: (id, value, keepMs, basedOn) =>
      change(idOf("circuit", id), (cell, now) => {
        cell.policy = partOf(id.name)
        return { ...writeText(cell, now, { key: id.key, value }, keepMs, basedOn), now }
      }),
    watchCircuits: (name, listener) => poll.watch(partOf(name), listener)
  }
}
