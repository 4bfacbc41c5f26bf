/** Which of a call's keys a try goes to, and which keys are ejected. */
import type { EjectionReason } from "../../../Telemetry/Event.ts"

/** A key's means cover about this many tries. */
const MEMORY = 10
const LONG_MEMORY = 40
const LEAST_SAMPLES = 3
/** Five bad tries in a row take the share of bad tries past this. */
const EJECT_AT = 0.4
/** A key that has come back starts here, so that two bad tries eject it again. Below `FORGIVEN`, its past is forgotten. */
const PROBATION = 0.3
const FORGIVEN = 0.05
/** An outlier has this many times the other keys' usual share of bad tries, or their median latency. */
const BAD_RATIO = 3
const SLOW_RATIO = 3
/** Added to each latency, so that a difference of a millisecond makes no outlier. */
const LATENCY_FLOOR_MS = 5
/** The time until an ejected key gets a trial. It doubles with each trial that does not bring the key back for good. */
const FIRST_EJECTION_MS = 6000
const LONGEST_EJECTION_MS = 24_000

/** What all calls have seen of one key. */
export class KeyRecord {
  readonly key: string
  running = 0
  usedAt = -Infinity
  /** When the latest `Retry-After` passes. */
  busyUntil = -Infinity
  /** A geometric mean, which one slow call hardly moves. */
  latency: number | undefined
  ejection: { readonly reason: EjectionReason; trialAt: number } | undefined
  private samples = 0
  private bad = 0
  /** The same share over more tries, so that the others' lucky run makes no outlier. */
  private longRunBad = 0
  private periods = 0

  constructor(key: string) {
    this.key = key
  }

  isEjected(now: number): boolean {
    return this.ejection !== undefined && now < this.ejection.trialAt
  }

  /** Notes a try that starts. True if the key is ejected, so that this try may bring it back. */
  start(now: number): boolean {
    this.running++
    if (this.ejection !== undefined && !this.isEjected(now)) this.ejection.trialAt = now + this.nextPeriod()
    return this.ejection !== undefined
  }

  /** A key behind others that are well gets no trial. It is let back without one. */
  isOverdue(now: number): boolean {
    return this.ejection !== undefined && now >= this.ejection.trialAt + LONGEST_EJECTION_MS
  }

  served(latency: number): void {
    const sample = latency + LATENCY_FLOOR_MS
    const { latency: mean = sample } = this
    this.latency = mean * (sample / mean) ** (1 / Math.min(++this.samples, MEMORY))
    this.answered()
  }

  /** Notes an answer that is no failure. If that is an error, such as a 404, its latency is not that of real work. */
  answered(): void {
    this.count(0)
    if (this.bad < FORGIVEN && this.ejection === undefined) this.periods = 0
  }

  failed(): void {
    this.count(1)
  }

  /** Whether a trial that was served in `latency` was as quick as the other keys are. */
  keepsUp(latency: number, peers: ReadonlyArray<KeyRecord>): boolean {
    return latency + LATENCY_FLOOR_MS <= SLOW_RATIO * (typicalLatency(this.othersIn(peers)) ?? Infinity)
  }

  isSlow(peers: ReadonlyArray<KeyRecord>): boolean {
    return this.samples >= LEAST_SAMPLES && !this.keepsUp(this.latency! - LATENCY_FLOOR_MS, peers)
  }

  isFailing(peers: ReadonlyArray<KeyRecord>): boolean {
    const usual = median(this.othersIn(peers).map(({ bad, longRunBad }) => Math.max(bad, longRunBad)))
    return this.bad > Math.max(EJECT_AT, BAD_RATIO * (usual ?? 1))
  }

  /** False if it is out already, or half the keys are. The rest could not carry all the load. */
  eject(now: number, reason: EjectionReason, peers: ReadonlyArray<KeyRecord>): boolean {
    if (this.ejection !== undefined || 2 * this.othersIn(peers).length < new Set(peers).size) return false
    this.ejection = { reason, trialAt: now + this.nextPeriod() }
    return true
  }

  restore(): void {
    this.ejection = this.latency = undefined
    this.samples = this.longRunBad = 0
    this.bad = PROBATION
  }

  private count(bad: 0 | 1): void {
    this.bad += (bad - this.bad) / MEMORY
    this.longRunBad += (bad - this.longRunBad) / LONG_MEMORY
  }

  private othersIn(peers: ReadonlyArray<KeyRecord>): ReadonlyArray<KeyRecord> {
    return [...new Set(peers)].filter((peer) => peer !== this && peer.ejection === undefined)
  }

  private nextPeriod(): number {
    return Math.min(LONGEST_EJECTION_MS, FIRST_EJECTION_MS * 2 ** this.periods++)
  }
}

const median = (values: Array<number>): number | undefined => values.sort((a, b) => a - b)[values.length >> 1]

const typicalLatency = (records: ReadonlyArray<KeyRecord>): number | undefined =>
  median(records.flatMap(({ latency }) => latency ?? []))

/**
 * Each key's weight under `balance`. That falls with the square of the time in which the key would answer all that it
 * has and one more. It never reaches zero, so a key that has become quicker is noticed.
 */
export const balancedWeights = (
  records: ReadonlyArray<KeyRecord>,
  weights: ReadonlyArray<number> = records.map(() => 1)
): ReadonlyArray<number> => {
  const typical = typicalLatency(records.filter(({ ejection }) => ejection === undefined)) ?? 1
  const mean = weights.reduce((sum, weight) => sum + weight, 0) / weights.length
  return records.map(({ ejection, latency = typical, running }, index) => {
    const weight = weights[index]!
    return weight && weight / ((ejection === undefined ? latency : typical) * (1 + (running * mean) / weight)) ** 2
  })
}

/** How one key stands for a call's next try. Earlier fields matter more. */
export interface Standing {
  /** Whether a stage would refuse the try, or hold it back. */
  readonly isBarred: boolean
  /** What is left of a `Retry-After`. */
  readonly wait: number
  /** How often this call has tried the key. */
  readonly tries: number
  readonly isEjected: boolean
}

const compare = (a: Standing, b: Standing): number =>
  Number(a.isBarred) - Number(b.isBarred) ||
  (a.wait === b.wait ? 0 : a.wait - b.wait) ||
  a.tries - b.tries ||
  Number(a.isEjected) - Number(b.isEjected)

/** The indexes of the keys that stand best, in order. */
export const bestOf = (standings: ReadonlyArray<Standing>): ReadonlyArray<number> => {
  const best = standings.reduce((a, b) => (compare(b, a) < 0 ? b : a))
  return standings.flatMap((standing, index) => (compare(standing, best) === 0 ? index : []))
}

/** One of `indexes`, with a chance in proportion to its weight. If all weigh nothing, the first. `draw` is from 0 to 1. */
export const drawnFrom = (indexes: ReadonlyArray<number>, weights: ReadonlyArray<number>, draw: number): number => {
  let rest = draw * indexes.reduce((sum, index) => sum + weights[index]!, 0)
  return indexes.find((index) => (rest -= weights[index]!) < 0) ?? indexes[0]!
}
