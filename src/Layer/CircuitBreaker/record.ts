/** A shared circuit as it is stored, and the changes that a process can make to it. Times are the store's. */
import * as Option from "effect/Option"
import * as S from "../../internal/options/stored.ts"
import { NEVER } from "../../Telemetry/json.ts"
import type { TripReason } from "../../Telemetry/Event.ts"
import type { Settings } from "./options.ts"
import { afterProbe, IDLE_MS, type ProbeOutcome } from "./state.ts"

const tripReasons: ReadonlyArray<TripReason> = [
  "consecutiveFailures",
  "failureRate",
  "failureCount",
  "timeoutCount",
  "slowCallRate",
  "probeFailed",
  "probeTimeout",
  "manual",
  "restored"
]

export const tripReason = S.is("a trip's reason", (value) => tripReasons.includes(value))

/** When each holder's claim lapses. */
type Claims = Readonly<Record<string, number>>

export interface CircuitRecord {
  readonly v: 1
  /** When it last opened or closed. A probe counts only in the round that admitted it. */
  readonly round: number
  readonly open?: { readonly until: number; readonly reason: TripReason }
  readonly trips: number
  readonly successes: number
  readonly failures: number
  readonly probes: Claims
  readonly votes: Claims
  readonly holds: Claims
}

const claims = S.dictionary(S.finite)

const faultIn = S.struct({
  v: S.is("1", (value) => value === 1),
  round: S.finite,
  open: S.or(undefined, S.struct({ until: S.finite, reason: tripReason })),
  trips: S.whole,
  successes: S.whole,
  failures: S.whole,
  probes: claims,
  votes: claims,
  holds: claims
})

/** Gives the new record, or undefined to leave it as it is. */
export type RecordChange = (record: CircuitRecord, now: number) => CircuitRecord | undefined

export const blank: CircuitRecord = {
  v: 1,
  round: 0,
  trips: 0,
  successes: 0,
  failures: 0,
  probes: {},
  votes: {},
  holds: {}
}

const parse = Option.liftThrowable((text: string): unknown => JSON.parse(text))

/** What cannot be read counts as a closed circuit, and the next change overwrites it. */
export const decode = (text: string | undefined): CircuitRecord => {
  const stored = Option.getOrUndefined(parse(text ?? "null"))
  return faultIn(stored, "") === undefined ? (stored as CircuitRecord) : blank
}

export const keepFor = (record: CircuitRecord, now: number): number =>
  Math.max(now, record.open?.until ?? 0, ...Object.values(record.votes), ...Object.values(record.holds)) - now + IDLE_MS

const live = (claims: Claims, now: number, except?: string): Claims =>
  Object.fromEntries(Object.entries(claims).filter(([holder, until]) => until > now && holder !== except))

export const closed: RecordChange = (record, now) => ({
  ...blank,
  round: Math.max(now, record.round + 1),
  holds: live(record.holds, now)
})

export const opened =
  (reason: TripReason, delay: number, trips: number): RecordChange =>
  (record, now) => ({ ...closed(record, now)!, trips, open: { until: Math.min(now + delay, NEVER), reason } })

/** How long after its own wait a process has to probe and vote again. */
const VOTE_MARGIN_MS = 5000

/** Adds a process's vote to open, and opens at a quorum. The vote lasts until that process's next probe can renew it. */
export const voted =
  (voter: string, quorum: number, reason: TripReason, delay: number, trips: number): RecordChange =>
  (record, now) => {
    if (record.open !== undefined && record.open.until > now) return undefined
    const votes = { ...live(record.votes, now), [voter]: Math.min(now + delay + VOTE_MARGIN_MS, NEVER) }
    return Object.keys(votes).length >= quorum ? opened(reason, delay, trips)(record, now) : { ...record, votes }
  }

export const claimed =
  (holder: string, round: number, settings: Settings, ttl: number): RecordChange =>
  (record, now) => {
    if (record.round !== round || record.open === undefined || record.open.until > now + 1) return undefined
    const probes = live(record.probes, now, holder)
    const running = Object.keys(probes).length
    if (running > 0 && running + record.successes + record.failures >= settings.probes) return undefined
    return { ...record, probes: { ...probes, [holder]: now + ttl } }
  }

export const probed =
  (
    holder: string,
    round: number,
    settings: Settings,
    outcome: ProbeOutcome,
    delayOf: (trips: number) => number
  ): RecordChange =>
  (record, now) => {
    if (record.round !== round || record.open === undefined) return undefined
    const { next, score } = afterProbe({ ...record, probes: live(record.probes, now, holder) }, outcome, settings)
    if (next === undefined) return score
    const trips = record.trips + 1
    return (next === "close" ? closed : opened(next, delayOf(trips), trips))(record, now)
  }

export const withdrawn =
  (voter: string): RecordChange =>
  (record, now) =>
    voter in record.votes ? { ...record, votes: live(record.votes, now, voter) } : undefined

export const held =
  (holder: string, ttl: number): RecordChange =>
  (record, now) => ({ ...record, holds: { ...live(record.holds, now), [holder]: now + ttl } })

/** An isolation ends in a closed circuit, as it does in one process. */
export const letGo =
  (holder: string): RecordChange =>
  (record, now) => ({ ...closed(record, now)!, holds: live(record.holds, now, holder) })

/**
 * What this process's circuit does on seeing `record`. `before` is the record that it saw last, if any, and `since` is
 * when it entered its present state, in the store's time.
 */
export const reactionTo = (
  record: CircuitRecord,
  before: CircuitRecord | undefined,
  since: number
): "open" | "close" | undefined => {
  if (record.round === (before ?? blank).round) return undefined
  if (record.open !== undefined) return "open"
  // The first record seen may be a closing that is older than this process's own trip. Rounds are whole milliseconds.
  return before !== undefined || record.round >= since - 1 ? "close" : undefined
}
