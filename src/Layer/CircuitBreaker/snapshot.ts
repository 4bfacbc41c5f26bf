import * as S from "../../internal/options/stored.ts"
import type { Env } from "../../internal/platform/env.ts"
import { invalid } from "../../internal/options/invalid.ts"
import { isRecord } from "../../internal/options/options.ts"
import { isShortKey } from "../../internal/text/text.ts"
import { nowOf, wallOf } from "../../internal/time/time.ts"
import type { TripReason } from "../../Telemetry/Event.ts"
import type { Engines } from "../definition.ts"
import type { CircuitBreakerEngine } from "./engine.ts"
import { tripReason } from "./record.ts"
import { type CallGroup, type CircuitCounts, historyOf, OutcomeWindow, type PastCalls } from "./trip.ts"

/** Every circuit of a service, as plain JSON. Isolations belong to their holders and are not part of it. */
export interface CircuitSnapshot {
  /** The version of this format. */
  readonly version: 1
  /** Milliseconds since 1970, as is `until`. */
  readonly savedAt: number
  /** Each circuit, with its window. */
  readonly circuits: ReadonlyArray<{
    readonly name: string
    readonly key: string
    readonly trips: number
    readonly counts: CircuitCounts
    /** When the calls in `counts` were made, from the oldest. Absent if that would say no more than `counts` does. */
    readonly history?: ReadonlyArray<
      readonly [ageMs: number, calls: number, failures: number, timeouts: number, slowCalls: number]
    >
    /** When it closed, if it is still letting traffic back gradually. */
    readonly recoveringSince?: number
    /** Absent if closed. `until` is null if it stays open until reset. */
    readonly open?: { readonly until: number | null; readonly reason: TripReason }
  }>
}

const fit = ([, calls, failures, timeouts, slowCalls]: CallGroup): boolean =>
  failures <= calls && slowCalls <= calls && timeouts <= failures

const group = S.all(
  S.list(S.finite),
  S.is(
    "an age and four counts",
    ([ageMs, ...counts]: CallGroup) =>
      ageMs >= 0 && counts.length === 4 && counts.every((each) => S.count(each, "") === undefined)
  )
)

const isConsistent = (past: PastCalls): boolean => {
  const history = historyOf(past)
  const totals = [past.calls, past.failures, past.timeouts, past.slowCalls]
  return (
    history.every((group, index) => fit(group) && group[0] <= (history[index - 1]?.[0] ?? Infinity)) &&
    totals.every((total, column) => history.reduce((sum, group) => sum + group[column + 1]!, 0) === total)
  )
}

const faultIn = S.struct({
  savedAt: S.finite,
  circuits: S.list(
    S.all(
      S.struct({
        name: S.text,
        key: S.text,
        trips: S.count,
        counts: S.struct({
          calls: S.count,
          failures: S.count,
          timeouts: S.count,
          slowCalls: S.count,
          consecutiveFailures: S.count
        }),
        recoveringSince: S.or(undefined, S.finite),
        history: S.or(undefined, S.list(group)),
        open: S.or(undefined, S.struct({ until: S.or(null, S.finite), reason: tripReason }))
      }),
      S.is(
        "counts that fit within calls, and a history in order that adds up to them",
        ({ counts, history }: CircuitSnapshot["circuits"][number]) => isConsistent({ ...counts, history })
      )
    )
  )
})

export const save = (engines: Engines<CircuitBreakerEngine>, env: Env): CircuitSnapshot => {
  const now = nowOf(env)
  const savedAt = wallOf(env)
  const circuits = engines.all().flatMap(({ name, table }) =>
    [...table.entries.values()].map(({ key, state, outcomes, trips }): CircuitSnapshot["circuits"][number] => {
      const { history = [], ...counts } = outcomes.past(now)
      const saysMore = history.length > 1 || history.some(([ageMs]) => ageMs > 0)
      const saved = { name, key, trips, counts, ...(saysMore && { history }) }
      if (state._tag === "HalfOpen") return { ...saved, open: { until: savedAt, reason: "restored" } }
      if (state._tag === "Closed" && state.recovering)
        return { ...saved, recoveringSince: savedAt - (now - state.since) }
      if (state._tag !== "Open") return saved
      return {
        ...saved,
        open: {
          until: state.until === Infinity ? null : Math.ceil(savedAt + (state.until - now)),
          reason: state.reason
        }
      }
    })
  )
  return { version: 1, savedAt, circuits }
}

/** Checks all of the snapshot before it changes anything. */
export const restore = (engines: Engines<CircuitBreakerEngine>, env: Env, snapshot: unknown): void => {
  if (!isRecord(snapshot))
    throw invalid("snapshot", snapshot, "the object that snapshot() gave; parse it first if it is JSON text")
  if (snapshot.version !== 1)
    throw invalid("snapshot.version", snapshot.version, "1; a later version needs a later release")
  const fault = faultIn(snapshot, "snapshot")
  if (fault !== undefined) throw invalid("snapshot", snapshot, `a version 1 snapshot: ${fault}`)
  const { circuits, savedAt } = snapshot as object as CircuitSnapshot
  const breakers = circuits.map(({ name }) => engines.get(name))
  const now = nowOf(env)
  // If this machine's clock is behind the saver's, a circuit must not stay open for the difference too.
  const wall = Math.max(wallOf(env), savedAt)

  const needed = new Map<CircuitBreakerEngine, Set<string>>()
  circuits.forEach(({ key, open }, index) => {
    const breaker = breakers[index]!
    if (!needed.has(breaker)) needed.set(breaker, new Set([...breaker.notClosed].map((circuit) => circuit.key)))
    if (open !== undefined && needed.get(breaker)!.add(key).size > breaker.settings.maxKeys) {
      throw invalid("snapshot", snapshot, `no more open circuits than maxKeys (${breaker.settings.maxKeys})`)
    }
  })

  circuits.forEach(({ counts, history, key, open, recoveringSince, trips }, index) => {
    const breaker = breakers[index]!
    const circuit = breaker.circuitOf(isShortKey(key) ? key : breaker.keyFor(key), env, now)
    if (circuit === undefined) return
    const elapsed = wall - savedAt
    const recent = elapsed < (breaker.settings.window ?? Infinity) ? { ...counts, history } : undefined
    if (open === undefined)
      circuit.close(env, now - Math.max(0, wall - (recoveringSince ?? wall)), recoveringSince !== undefined)
    if (open !== undefined || circuit.state._tag === "Closed")
      circuit.outcomes = new OutcomeWindow(breaker.settings, now, recent, elapsed)
    if (open === undefined) return
    circuit.trips = trips
    circuit.open(env, now, open.until === null ? Infinity : now + Math.max(0, open.until - wall), open.reason)
  })
}
